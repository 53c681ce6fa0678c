# promtool test rules alerts.test.yml
#
# Each case has its alert silent at first, and then firing only where it should.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a daemon is gone, but not another job's target
    interval: 1m
    input_series:
      - series: up{job="standfast", instance="a"}
        values: 1 0x5
      - series: up{job="standfast", instance="b"}
        values: 1x5
      - series: up{job="web", instance="c"}
        values: 0x5
    alert_rule_test:
      - {alertname: StandfastDown, eval_time: 1m, exp_alerts: []}
      - alertname: StandfastDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: standfast, instance: a}
            exp_annotations:
              summary: "a does not answer Prometheus."

  - name: a daemon stays unready, but not one that loads for a while
    interval: 1m
    input_series:
      - series: standfast_ready{job="standfast", instance="a"}
        values: 0x10
      - series: standfast_ready{job="standfast", instance="b"}
        values: 0 0 0 1x7
    alert_rule_test:
      - {alertname: StandfastNotReady, eval_time: 4m, exp_alerts: []}
      - alertname: StandfastNotReady
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: standfast, instance: a}
            exp_annotations:
              summary: "a is not ready. Its /readyz says why."

  - name: a daemon restarts three times, but not once
    interval: 1m
    input_series:
      - series: redis_uptime_in_seconds{job="standfast", instance="a"}
        values: 900 50 40 30
      - series: redis_uptime_in_seconds{job="standfast", instance="b"}
        values: 900 50 110 170
    alert_rule_test:
      - {alertname: StandfastRestartingOften, eval_time: 2m, exp_alerts: []}
      - alertname: StandfastRestartingOften
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: standfast, instance: a}
            exp_annotations:
              summary: "a has restarted 3 times in 30 minutes."

  - name: connections are refused now, but not long ago
    interval: 1m
    input_series:
      - series: redis_rejected_connections_total{job="standfast", instance="a"}
        values: 0 0 0 4
      - series: redis_rejected_connections_total{job="standfast", instance="b"}
        values: 9x3
    alert_rule_test:
      - {alertname: StandfastRefusingConnections, eval_time: 2m, exp_alerts: []}
      - alertname: StandfastRefusingConnections
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: standfast, instance: a}
            exp_annotations:
              summary: "a refuses connections, because of maxclients or protected mode."

  - name: two sentinels see one crash, but not a planned failover
    interval: 1m
    input_series:
      - series: standfast_failovers_total{job="standfast", instance="a", master_name="main", cause="crash"}
        values: 0 0 0 1
      - series: standfast_failovers_total{job="standfast", instance="b", master_name="main", cause="crash"}
        values: 0 0 0 1
      - series: standfast_failovers_total{job="standfast", instance="c", master_name="main", cause="unknown"}
        values: 0 0 0 1
      - series: standfast_failovers_total{job="standfast", instance="a", master_name="main", cause="planned"}
        values: 0 0 0 1
    alert_rule_test:
      - {alertname: StandfastFailover, eval_time: 2m, exp_alerts: []}
      - alertname: StandfastFailover
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: standfast, master_name: main, cause: crash}
            exp_annotations:
              summary: "A master has been replaced, with the cause crash. /v1/events has the steps."

  - name: a store fills up, but not a cache or a node without a limit
    interval: 1m
    input_series:
      - series: redis_memory_used_bytes{job="standfast", instance="a"}
        values: 95x10
      - series: redis_memory_max_bytes{job="standfast", instance="a"}
        values: 100x10
      - series: redis_instance_info{job="standfast", instance="a", maxmemory_policy="noeviction"}
        values: 1x10
      - series: redis_memory_used_bytes{job="standfast", instance="b"}
        values: 95x10
      - series: redis_memory_max_bytes{job="standfast", instance="b"}
        values: 100x10
      - series: redis_instance_info{job="standfast", instance="b", maxmemory_policy="allkeys-lru"}
        values: 1x10
      - series: redis_memory_used_bytes{job="standfast", instance="c"}
        values: 95x10
      - series: redis_memory_max_bytes{job="standfast", instance="c"}
        values: 0x10
      - series: redis_instance_info{job="standfast", instance="c", maxmemory_policy="noeviction"}
        values: 1x10
    alert_rule_test:
      - {alertname: StandfastMemoryNearlyFull, eval_time: 4m, exp_alerts: []}
      - alertname: StandfastMemoryNearlyFull
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: standfast, instance: a}
            exp_annotations:
              summary: "a uses over 90% of maxmemory, at which it will refuse writes."

  - name: the append-only file fails, although snapshots work
    interval: 1m
    input_series:
      - series: redis_rdb_last_bgsave_status{job="standfast", instance="a"}
        values: 1x5
      - series: redis_aof_last_write_status{job="standfast", instance="a"}
        values: 1 0x4
    alert_rule_test:
      - {alertname: StandfastCannotPersist, eval_time: 1m, exp_alerts: []}
      - alertname: StandfastCannotPersist
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: standfast, instance: a}
            exp_annotations:
              summary: "a cannot write to its disk, and may refuse writes."

  - name: a link stays down, but not one that comes back
    interval: 1m
    input_series:
      - series: redis_master_link_up{job="standfast", instance="a", master_host="m"}
        values: 0x5
      - series: redis_master_link_up{job="standfast", instance="b", master_host="m"}
        values: 0 1x4
    alert_rule_test:
      - {alertname: StandfastReplicaDisconnected, eval_time: 1m, exp_alerts: []}
      - alertname: StandfastReplicaDisconnected
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, job: standfast, instance: a, master_host: m}
            exp_annotations:
              summary: "a does not get the stream of m."

  - name: a replica falls behind, but not by a second
    interval: 1m
    input_series:
      - series: standfast_replica_lag_seconds{job="standfast", instance="a", replica="r:1"}
        values: 1 20+20x4
      - series: standfast_replica_lag_seconds{job="standfast", instance="a", replica="r:2"}
        values: 1x5
    alert_rule_test:
      - {alertname: StandfastReplicaLagging, eval_time: 2m, exp_alerts: []}
      - alertname: StandfastReplicaLagging
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: standfast, instance: a, replica: "r:1"}
            exp_annotations:
              summary: "r:1 is over 10 seconds behind a."

  - name: full syncs repeat, but not partial ones
    interval: 1m
    input_series:
      - series: standfast_replica_syncs_total{job="standfast", instance="a", kind="full"}
        values: 0+1x10
      - series: standfast_replica_syncs_total{job="standfast", instance="a", kind="partial"}
        values: 0+5x10
    alert_rule_test:
      - {alertname: StandfastRepeatedFullSyncs, eval_time: 2m, exp_alerts: []}
      - alertname: StandfastRepeatedFullSyncs
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: standfast, instance: a, kind: full}
            exp_annotations:
              summary: "a keeps sending snapshots. Raise repl-backlog-size or the replicas' buffer limit."

  - name: a master refuses writes, but not a replica
    interval: 1m
    input_series:
      - series: standfast_sync_writable{job="standfast", instance="a"}
        values: 1 0x5
      - series: redis_instance_info{job="standfast", instance="a", role="master"}
        values: 1x10
      - series: standfast_sync_writable{job="standfast", instance="b"}
        values: 0x5
      - series: redis_instance_info{job="standfast", instance="b", role="slave"}
        values: 1x10
    alert_rule_test:
      - {alertname: StandfastSyncRefusingWrites, eval_time: 1m, exp_alerts: []}
      - alertname: StandfastSyncRefusingWrites
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: standfast, instance: a}
            exp_annotations:
              summary: "a refuses writes, because it could not keep them. Its /v1/status says why."

  - name: a replica stays out of the set, but not one that catches up
    interval: 1m
    input_series:
      - series: standfast_sync_member{job="standfast", instance="a"}
        values: 0x10
      - series: redis_instance_info{job="standfast", instance="a", role="slave"}
        values: 1x10
      - series: standfast_sync_member{job="standfast", instance="b"}
        values: 0 0 1x8
      - series: redis_instance_info{job="standfast", instance="b", role="slave"}
        values: 1x10
    alert_rule_test:
      - {alertname: StandfastSyncReplicaOut, eval_time: 4m, exp_alerts: []}
      - alertname: StandfastSyncReplicaOut
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: standfast, instance: a}
            exp_annotations:
              summary: "a is not in the in-sync set, so it cannot be promoted."

  - name: a group has a process that takes no part
    interval: 1m
    input_series:
      - series: standfast_sync_unsupported{job="standfast", instance="a"}
        values: 1x10
      - series: standfast_sync_unsupported{job="standfast", instance="b"}
        values: 0x10
    alert_rule_test:
      - {alertname: StandfastSyncUnsupported, eval_time: 4m, exp_alerts: []}
      - alertname: StandfastSyncUnsupported
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: standfast, instance: a}
            exp_annotations:
              summary: "A process in the group of a takes no part in synchronous replication."

  - name: a master stays down, but not one that is replaced
    interval: 1m
    input_series:
      - series: standfast_sentinel_objectively_down{job="standfast", instance="a", master_name="main"}
        values: 0 1x4
      - series: standfast_sentinel_objectively_down{job="standfast", instance="b", master_name="main"}
        values: 0 1x4
      - series: standfast_sentinel_objectively_down{job="standfast", instance="a", master_name="other"}
        values: 0 1 0x3
    alert_rule_test:
      - {alertname: StandfastMasterDown, eval_time: 1m, exp_alerts: []}
      - alertname: StandfastMasterDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: standfast, master_name: main}
            exp_annotations:
              summary: "The master of main is down, and has not been replaced."

  - name: no sentinel has a majority, but not if only one is cut off
    interval: 1m
    input_series:
      - series: standfast_sentinel_can_fail_over{job="standfast", instance="a", master_name="main"}
        values: 0x5
      - series: standfast_sentinel_can_fail_over{job="standfast", instance="b", master_name="main"}
        values: 1 1 1 0x2
    alert_rule_test:
      - {alertname: StandfastCannotFailOver, eval_time: 3m, exp_alerts: []}
      - alertname: StandfastCannotFailOver
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, job: standfast, master_name: main}
            exp_annotations:
              summary: "Too few sentinels are up to replace the master of main."

  - name: no sentinel reaches a replica, but not if one does
    interval: 1m
    input_series:
      - series: redis_sentinel_master_ok_slaves{job="standfast", instance="a", master_name="main", master_address="m:1"}
        values: 0x10
      - series: redis_sentinel_master_ok_slaves{job="standfast", instance="b", master_name="main", master_address="m:1"}
        values: 1 1 0x8
    alert_rule_test:
      - {alertname: StandfastNoReplica, eval_time: 6m, exp_alerts: []}
      - alertname: StandfastNoReplica
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: standfast, master_name: main}
            exp_annotations:
              summary: "The master of main has no replica to take over."

  - name: the cluster stays down for some nodes
    interval: 1m
    input_series:
      - series: redis_cluster_state{job="standfast", instance="a"}
        values: 1 0x4
      - series: redis_cluster_state{job="standfast", instance="b"}
        values: 1 0x4
      - series: redis_cluster_state{job="standfast", instance="c"}
        values: 1x5
    alert_rule_test:
      - {alertname: StandfastClusterDown, eval_time: 1m, exp_alerts: []}
      - alertname: StandfastClusterDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: standfast}
            exp_annotations:
              summary: "The cluster is down for 2 of its nodes."

  - name: no node reaches a shard, but not if only one is cut off
    interval: 1m
    input_series:
      - series: redis_cluster_slots_ok{job="standfast", instance="a"}
        values: 5461x5
      - series: redis_cluster_slots_ok{job="standfast", instance="b"}
        values: 16384 16384 10923x3
    alert_rule_test:
      - {alertname: StandfastSlotsUnserved, eval_time: 2m, exp_alerts: []}
      - alertname: StandfastSlotsUnserved
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: standfast}
            exp_annotations:
              summary: "5461 slots have no master that answers."

  - name: a master with slots is alone, but not a replica
    interval: 1m
    input_series:
      - series: redis_connected_slaves{job="standfast", instance="a"}
        values: 0x10
      - series: standfast_cluster_slots_owned{job="standfast", instance="a"}
        values: 5461x10
      - series: redis_connected_slaves{job="standfast", instance="b"}
        values: 0x10
      - series: standfast_cluster_slots_owned{job="standfast", instance="b"}
        values: 0x10
    alert_rule_test:
      - {alertname: StandfastShardWithoutReplica, eval_time: 4m, exp_alerts: []}
      - alertname: StandfastShardWithoutReplica
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: standfast, instance: a}
            exp_annotations:
              summary: "a owns slots, and has no replica to take over."

  - name: slots stay sealed, but not for a moment
    interval: 1m
    input_series:
      - series: standfast_cluster_slots_sealed{job="standfast", instance="a"}
        values: 0 100x4
      - series: standfast_cluster_slots_sealed{job="standfast", instance="b"}
        values: 0 100 0x3
    alert_rule_test:
      - {alertname: StandfastSlotsSealed, eval_time: 1m, exp_alerts: []}
      - alertname: StandfastSlotsSealed
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: standfast, instance: a}
            exp_annotations:
              summary: "Commands on 100 slots of a wait for a migration to be settled."

  - name: a slot stays open, but not during a short reshard
    interval: 1m
    input_series:
      - series: standfast_cluster_slots_moving{job="standfast", instance="a", direction="out"}
        values: 1x70
      - series: standfast_cluster_slots_moving{job="standfast", instance="b", direction="in"}
        values: 1x20 0x49
    alert_rule_test:
      - {alertname: StandfastSlotsLeftOpen, eval_time: 59m, exp_alerts: []}
      - alertname: StandfastSlotsLeftOpen
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning, job: standfast, instance: a, direction: out}
            exp_annotations:
              summary: "a has had slots moving for an hour. If nothing moves them, run standfast cluster fix."
