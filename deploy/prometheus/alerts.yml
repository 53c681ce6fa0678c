# Alerts on Standfast's metrics. alerts.test.yml has a case for each.
#
# Those about a whole group or cluster drop the labels that name one process, so that they fire once.
groups:
  - name: standfast-daemons
    rules:
      - alert: StandfastDown
        expr: up{job=~".*standfast.*"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus."
      - alert: StandfastNotReady
        expr: standfast_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /readyz says why."
      - alert: StandfastRestartingOften
        expr: resets(redis_uptime_in_seconds[30m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has restarted {{ $value }} times in 30 minutes."
      - alert: StandfastRefusingConnections
        expr: increase(redis_rejected_connections_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses connections, because of maxclients or protected mode."
      - alert: StandfastFailover
        expr: max without (instance, pod) (increase(standfast_failovers_total{cause!~"planned|unknown"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A master has been replaced, with the cause {{ $labels.cause }}. /v1/events has the steps."

  - name: standfast-nodes
    rules:
      - alert: StandfastMemoryNearlyFull
        expr: >-
          redis_memory_used_bytes / (redis_memory_max_bytes > 0) > 0.9
          and on (job, instance) redis_instance_info{maxmemory_policy="noeviction"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses over 90% of maxmemory, at which it will refuse writes."
      - alert: StandfastCannotPersist
        expr: redis_rdb_last_bgsave_status == 0 or redis_aof_last_write_status == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write to its disk, and may refuse writes."
      - alert: StandfastReplicaDisconnected
        expr: redis_master_link_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not get the stream of {{ $labels.master_host }}."
      - alert: StandfastReplicaLagging
        expr: standfast_replica_lag_seconds > 10
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.replica }} is over 10 seconds behind {{ $labels.instance }}."
      - alert: StandfastRepeatedFullSyncs
        expr: increase(standfast_replica_syncs_total{kind="full"}[30m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps sending snapshots. Raise repl-backlog-size or the replicas' buffer limit."
      - alert: StandfastSyncRefusingWrites
        expr: >-
          standfast_sync_writable == 0
          and on (job, instance) redis_instance_info{role="master"}
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses writes, because it could not keep them. Its /v1/status says why."
      - alert: StandfastSyncReplicaOut
        expr: >-
          standfast_sync_member == 0
          and on (job, instance) redis_instance_info{role="slave"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not in the in-sync set, so it cannot be promoted."
      - alert: StandfastSyncUnsupported
        expr: standfast_sync_unsupported == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A process in the group of {{ $labels.instance }} takes no part in synchronous replication."

  - name: standfast-sentinels
    rules:
      - alert: StandfastMasterDown
        expr: max without (instance, pod) (standfast_sentinel_objectively_down) == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The master of {{ $labels.master_name }} is down, and has not been replaced."
      - alert: StandfastCannotFailOver
        expr: max without (instance, pod) (standfast_sentinel_can_fail_over) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Too few sentinels are up to replace the master of {{ $labels.master_name }}."
      - alert: StandfastNoReplica
        expr: max without (instance, pod, master_address) (redis_sentinel_master_ok_slaves) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The master of {{ $labels.master_name }} has no replica to take over."

  - name: standfast-cluster
    rules:
      - alert: StandfastClusterDown
        expr: count without (instance, pod) (redis_cluster_state == 0)
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The cluster is down for {{ $value }} of its nodes."
      - alert: StandfastSlotsUnserved
        expr: 16384 - max without (instance, pod) (redis_cluster_slots_ok) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} slots have no master that answers."
      - alert: StandfastShardWithoutReplica
        expr: redis_connected_slaves == 0 and standfast_cluster_slots_owned > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} owns slots, and has no replica to take over."
      - alert: StandfastSlotsSealed
        expr: standfast_cluster_slots_sealed > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Commands on {{ $value }} slots of {{ $labels.instance }} wait for a migration to be settled."
      - alert: StandfastSlotsLeftOpen
        expr: standfast_cluster_slots_moving > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has had slots moving for an hour. If nothing moves them, run standfast cluster fix."
