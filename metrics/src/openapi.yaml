openapi: 3.1.0
info:
  title: Standfast status API
  version: "1"
  description: >-
    Every daemon serves this on its `http-port`. It only reads. Replies may gain fields, and lists of
    values may grow, within version 1. In protected mode, other machines get 403 on every route.
  license: { name: MIT OR Apache-2.0, identifier: MIT OR Apache-2.0 }

paths:
  /healthz:
    get:
      operationId: checkHealth
      summary: Whether the process runs
      responses:
        "200": { $ref: "#/components/responses/Yes" }
  /readyz:
    get:
      operationId: checkReadiness
      summary: Whether the daemon should be sent clients
      responses:
        "200": { $ref: "#/components/responses/Yes" }
        "503": { $ref: "#/components/responses/No" }
  /v1/role/master:
    get:
      operationId: checkMaster
      summary: Whether this is a master that is ready, and is not cut off from its group
      responses:
        "200": { $ref: "#/components/responses/Yes" }
        "503": { $ref: "#/components/responses/No" }
  /v1/role/replica:
    get:
      operationId: checkReplica
      summary: Whether this is a replica that is ready, and so gets its master's stream
      responses:
        "200": { $ref: "#/components/responses/Yes" }
        "503": { $ref: "#/components/responses/No" }
  /v1/status:
    get:
      operationId: getStatus
      summary: The state of this daemon
      security: [{}, { token: [] }]
      responses:
        "200":
          description: Its shape depends on `daemon`.
          content:
            application/json:
              schema:
                oneOf:
                  - $ref: "#/components/schemas/NodeStatus"
                  - $ref: "#/components/schemas/SentinelStatus"
        "401": { $ref: "#/components/responses/NoToken" }
  /v1/topology:
    get:
      operationId: getTopology
      summary: The groups or shards that this daemon knows of
      security: [{}, { token: [] }]
      responses:
        "200":
          description: A sentinel knows its groups, a cluster node every shard, and another node its own links.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Topology" }
        "401": { $ref: "#/components/responses/NoToken" }
  /v1/events:
    get:
      operationId: getEvents
      summary: The failovers that this daemon has seen since it started
      security: [{}, { token: [] }]
      responses:
        "200":
          description: Those in progress, and up to 100 that have ended. The latest to begin comes first.
          content:
            application/json:
              schema:
                type: object
                required: [failovers]
                properties:
                  failovers: { type: array, items: { $ref: "#/components/schemas/Failover" } }
        "401": { $ref: "#/components/responses/NoToken" }
  /metrics:
    get:
      operationId: getMetrics
      summary: The figures, for Prometheus
      security: [{}, { token: [] }]
      responses:
        "200":
          description: Prometheus's text format, version 0.0.4.
          content: { text/plain: { schema: { type: string } } }
        "401": { $ref: "#/components/responses/NoToken" }
  /v1/openapi.json:
    get:
      operationId: getDescription
      summary: This document
      responses:
        "200":
          description: OpenAPI 3.1.
          content: { application/json: { schema: { type: object } } }
  /:
    get:
      operationId: getPage
      summary: The status page
      responses:
        "200":
          description: It holds no data, and asks for the token if one is needed.
          content: { text/html: { schema: { type: string } } }

components:
  securitySchemes:
    token: { type: http, scheme: bearer, description: "The `http-token` setting, if it is set." }

  responses:
    "Yes":
      description: One word.
      content: { text/plain: { schema: { type: string } } }
    "No":
      description: One line with the reason.
      content: { text/plain: { schema: { type: string } } }
    NoToken:
      description: The request lacks the `http-token`.
      content: { text/plain: { schema: { type: string } } }

  schemas:
    Slots:
      description: The first and last slot of each run.
      type: array
      items: { type: array, minItems: 2, maxItems: 2, items: { type: integer } }

    Topology:
      type: object
      required: [groups, moves]
      properties:
        groups: { type: array, items: { $ref: "#/components/schemas/Group" } }
        moves:
          description: The slots that are moving to or from this node.
          type: array
          items: { $ref: "#/components/schemas/Move" }

    Group:
      type: object
      required: [name, health, problems, epoch, quorum, slots, members]
      properties:
        name: { type: [string, "null"], description: "The name that sentinels use, or a shard's ID." }
        health:
          type: string
          enum: [ok, degraded, down]
          description: It is `down` while its master is, and `degraded` with any other problem.
        problems: { type: array, items: { type: string }, description: For people to read. }
        epoch: { type: [integer, "null"], description: The epoch in which the master was chosen. }
        quorum: { type: [integer, "null"], description: How many sentinels must find the master down. }
        slots: { $ref: "#/components/schemas/Slots" }
        members:
          description: The master, then the replicas, then the sentinels.
          type: array
          minItems: 1
          items: { $ref: "#/components/schemas/Member" }

    Member:
      type: object
      required:
        [address, id, name, role, health, myself, offset, lag_bytes, lag_is_estimate, in_sync, commands_per_second]
      properties:
        address: { type: string, description: "As `host:port`." }
        id: { type: [string, "null"], description: A cluster node's or a sentinel's ID. }
        name: { type: [string, "null"], description: "A cluster node's name for people, or its hostname." }
        role:
          type: string
          enum: [master, replica, sentinel]
          description: A master that has been replaced counts as a replica.
        health:
          type: string
          enum: [up, syncing, suspected, down, unknown]
          description: >-
            `syncing` is a replica that answers but does not get the stream, `suspected` a process that
            this daemon cannot reach, and `unknown` one that it does not watch.
        myself: { type: boolean, description: Whether it is the daemon that answers. }
        offset: { type: [integer, "null"], description: How much of the stream it was last known to have. }
        lag_bytes: { type: [integer, "null"], description: How far a replica is behind its master. }
        lag_is_estimate:
          type: boolean
          description: Whether the lag compares heartbeats that were sent at different times.
        in_sync: { type: [boolean, "null"], description: "With `sync-replication`, whether it is in the in-sync set." }
        commands_per_second: { type: [integer, "null"] }

    Move:
      type: object
      required: [slots, source, target, state, progress]
      properties:
        slots: { $ref: "#/components/schemas/Slots" }
        source: { type: string, description: A node's ID. }
        target: { type: string, description: A node's ID. }
        state:
          type: string
          enum: [key_by_key, connecting, receiving, snapshotting, replicating, sealed, committing, releasing]
        progress:
          type: [number, "null"]
          description: On the source of an atomic migration, about how much has been copied, from 0 to 1.

    Failover:
      type: object
      required: [id, group, cause, outcome, started_at_ms, duration_seconds, from, to, epoch, steps, steps_left_out]
      properties:
        id: { type: integer, description: Counts from 1 at each start of this daemon. }
        group: { type: [string, "null"], description: The `name` in the topology. }
        cause:
          type: string
          enum: [crash, timeout, unfit, planned, unknown]
          description: >-
            The master refused connections; was silent for the timeout; answered but could not serve; was
            asked to hand over or shut down; or this daemon did not see why.
        outcome: { type: string, enum: [in_progress, completed, called_off] }
        started_at_ms: { type: integer, description: The Unix time of the first step. }
        duration_seconds:
          type: [number, "null"]
          description: From the first step to the switch or the calling off. Null if only the switch was seen.
        from: { type: string, description: The old master's address. }
        to: { type: [string, "null"], description: The new master's address. }
        epoch: { type: [integer, "null"], description: The epoch in which the new master was chosen. }
        steps:
          type: array
          minItems: 1
          maxItems: 40
          items:
            type: object
            required: [after_seconds, step, detail]
            properties:
              after_seconds: { type: number, description: Since the first step. }
              step:
                type: string
                enum:
                  [silent, suspected, agreed, requested, stood, voted, elected, selected, aborted, switched,
                   repointed, called_off]
              detail: { type: string, description: For people to read. }
        steps_left_out: { type: integer, description: How many steps in the middle have made way. }

    NodeStatus:
      type: object
      required:
        [daemon, version, role, ready, reason, uptime_seconds, clients, run_id, keys, memory, throughput,
         replication, cluster]
      properties:
        daemon: { type: string, enum: [standfast-node, standfast-cluster] }
        version: { type: string }
        role: { type: string, enum: [master, replica] }
        ready: { type: boolean }
        reason: { type: [string, "null"], description: Why it is not ready. }
        uptime_seconds: { type: integer }
        clients: { type: integer, description: "Connections, those of replicas included." }
        run_id: { type: string }
        keys: { type: integer }
        memory:
          type: object
          required: [used_bytes, max_bytes]
          properties:
            used_bytes: { type: integer }
            max_bytes: { type: [integer, "null"], description: "`maxmemory`, if it is set." }
        throughput:
          type: object
          required: [commands_per_second, input_bytes_per_second, output_bytes_per_second, history]
          properties:
            commands_per_second: { type: integer }
            input_bytes_per_second: { type: integer }
            output_bytes_per_second: { type: integer }
            history:
              description: The commands in each of the last seconds, the oldest first.
              type: array
              maxItems: 120
              items: { type: integer }
        replication: { $ref: "#/components/schemas/Replication" }
        cluster: { $ref: "#/components/schemas/Cluster" }

    Replication:
      type: object
      required: [id, offset, master, replicas, sync]
      properties:
        id: { type: string }
        offset: { type: integer }
        master:
          type: [object, "null"]
          required: [address, link]
          properties:
            address: { type: string }
            link: { type: string, enum: [connect, handshake, sync, connected] }
        replicas:
          type: array
          items:
            type: object
            required: [address, state, lag_bytes, lag_seconds]
            properties:
              address: { type: string }
              state: { type: string, enum: [wait_bgsave, send_bulk, online] }
              lag_bytes: { type: [integer, "null"], description: What it has yet to acknowledge. }
              lag_seconds: { type: [number, "null"], description: How old the oldest of that is. }
        sync:
          description: Null without `sync-replication`.
          type: [object, "null"]
          required:
            [state, reason, warning, copy, in_sync, group, record_version, position, data, epoch, members,
             unsupported_replicas, voters, commit_lag_seconds]
          properties:
            state: { type: string, enum: [following, settling, serving, read-only, refusing] }
            reason: { type: [string, "null"], description: "Why it does not serve, or cannot be promoted." }
            warning: { type: [string, "null"], description: Why the promise cannot hold. }
            copy: { type: string, description: Names this node's data. }
            in_sync: { type: boolean }
            group: { type: [string, "null"], description: "The group's ID, if the node has its data." }
            record_version: { type: integer, description: The format of the record. 0 without one. }
            position: { type: string, description: "How far the data reaches, as EPOCH:OFFSET." }
            data: { type: string, enum: [whole, crashed, lossy, unlisted] }
            epoch: { type: integer, description: Rises with each new master. }
            members: { type: array, items: { type: string }, description: The copies in the in-sync set. }
            unsupported_replicas: { type: integer, description: Connected replicas that take no part. }
            voters: { type: integer }
            commit_lag_seconds: { type: number, description: How long the oldest unconfirmed round has waited. }

    Cluster:
      description: Null outside a cluster.
      type: [object, "null"]
      required: [state, id, current_epoch, nodes, migrations]
      properties:
        state: { type: string, enum: [ok, fail] }
        id: { type: string }
        current_epoch: { type: integer }
        disputed_slots:
          description: Ranges of slots that this shard and another both claim.
          type: array
          items: { type: string }
        lost_keys:
          description: The keys that this process has saved to files, because another shard won their slots.
          type: object
          required: [saved, last_file]
          properties:
            saved: { type: integer }
            last_file: { type: [string, "null"] }
        nodes:
          type: array
          items:
            type: object
            required: [id, address, hostname, name, shard, role, master, health, config_epoch, offset, slots]
            properties:
              id: { type: string }
              address: { type: string }
              hostname: { type: [string, "null"] }
              name: { type: [string, "null"] }
              shard: { type: string }
              role: { type: string, enum: [master, replica] }
              master: { type: [string, "null"], description: The ID of a replica's master. }
              health: { type: string, enum: [meeting, reachable, suspected, failed] }
              config_epoch: { type: integer }
              offset: { type: integer }
              slots: { $ref: "#/components/schemas/Slots" }
        migrations:
          description: The atomic migrations that are going on, and the last 20 that have ended.
          type: array
          items:
            type: object
            required: [name, operation, slots, source, target, state, message, bytes, lag, progress]
            properties:
              name: { type: string }
              operation: { type: string, enum: [export, import] }
              slots: { $ref: "#/components/schemas/Slots" }
              source: { type: string }
              target: { type: string }
              state:
                type: string
                enum:
                  [connecting, receiving, snapshotting, replicating, sealed, committing, releasing, success,
                   failed, cancelled]
              message: { type: string, description: Why it failed. }
              bytes: { type: integer, description: What it has carried. }
              lag: { type: integer, description: The bytes of the log that the source has yet to look through. }
              progress: { type: [number, "null"], description: As in the topology's moves. }

    SentinelStatus:
      type: object
      required:
        [daemon, version, role, ready, reason, uptime_seconds, clients, id, current_epoch, tilt_seconds,
         save_failing, running_scripts, queued_scripts, groups]
      properties:
        daemon: { type: string, enum: [standfast-sentinel] }
        version: { type: string }
        role: { type: string, enum: [sentinel] }
        ready: { type: boolean }
        reason: { type: [string, "null"], description: Why it is not ready. }
        uptime_seconds: { type: integer }
        clients: { type: integer }
        id: { type: string }
        current_epoch: { type: integer }
        tilt_seconds: { type: [integer, "null"], description: "For how long it has been in TILT, if it is." }
        save_failing: { type: boolean }
        running_scripts: { type: integer }
        queued_scripts: { type: integer }
        groups: { type: array, items: { $ref: "#/components/schemas/WatchedGroup" } }

    WatchedGroup:
      type: object
      required:
        [name, status, config_epoch, quorum, usable_sentinels, can_fail_over, failover, elections, elections_won,
         failovers, master, replicas, sentinels]
      properties:
        name: { type: string }
        status: { type: string, enum: [ok, sdown, odown] }
        config_epoch: { type: integer }
        quorum: { type: integer }
        usable_sentinels: { type: integer, description: "Those that are up, this one included." }
        can_fail_over: { type: boolean, description: Whether they make both the quorum and a majority. }
        failover:
          type: string
          enum: [none, wait_start, select_slave, wait_promotion, reconf_slaves]
          description: The stage of this sentinel's own failover.
        elections: { type: integer }
        elections_won: { type: integer }
        failovers: { type: integer }
        master: { $ref: "#/components/schemas/WatchedMember" }
        replicas: { type: array, items: { $ref: "#/components/schemas/WatchedMember" } }
        sentinels: { type: array, items: { $ref: "#/components/schemas/WatchedMember" } }

    WatchedMember:
      type: object
      required: [address, up, flags, offset, lag_bytes]
      properties:
        address: { type: string }
        up: { type: boolean }
        flags: { type: array, items: { type: string }, description: As in `SENTINEL MASTER`. }
        offset: { type: [integer, "null"] }
        lag_bytes: { type: [integer, "null"], description: "A replica's lag, when the master last said." }
