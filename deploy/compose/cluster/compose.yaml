# Three shards, each with a replica: STANDFAST_PASSWORD=... docker compose up -d
services:
  node-1:
    extends: {file: ../common.yaml, service: daemon}
    command: standfast-cluster /etc/standfast.conf --cluster-announce-hostname node-1
    volumes: ["./node.conf:/etc/standfast.conf:ro", "node-1:/data"]
  node-2:
    extends: {file: ../common.yaml, service: daemon}
    command: standfast-cluster /etc/standfast.conf --cluster-announce-hostname node-2
    volumes: ["./node.conf:/etc/standfast.conf:ro", "node-2:/data"]
  node-3:
    extends: {file: ../common.yaml, service: daemon}
    command: standfast-cluster /etc/standfast.conf --cluster-announce-hostname node-3
    volumes: ["./node.conf:/etc/standfast.conf:ro", "node-3:/data"]
  node-4:
    extends: {file: ../common.yaml, service: daemon}
    command: standfast-cluster /etc/standfast.conf --cluster-announce-hostname node-4
    volumes: ["./node.conf:/etc/standfast.conf:ro", "node-4:/data"]
  node-5:
    extends: {file: ../common.yaml, service: daemon}
    command: standfast-cluster /etc/standfast.conf --cluster-announce-hostname node-5
    volumes: ["./node.conf:/etc/standfast.conf:ro", "node-5:/data"]
  node-6:
    extends: {file: ../common.yaml, service: daemon}
    command: standfast-cluster /etc/standfast.conf --cluster-announce-hostname node-6
    volumes: ["./node.conf:/etc/standfast.conf:ro", "node-6:/data"]

  # Forms the cluster, or finds it in shape, and exits.
  ensure:
    extends: {file: ../common.yaml, service: tool}
    command: >
      standfast cluster ensure --shards 3 --replicas 1 --wait --yes
      node-1:6379 node-2:6379 node-3:6379 node-4:6379 node-5:6379 node-6:6379
    restart: on-failure
    healthcheck: {disable: true}
    # Or each run would leave an empty volume behind.
    tmpfs: [/data]

  prometheus:
    extends: {file: ../common.yaml, service: prometheus}
    profiles: [monitoring]
    volumes: ["./targets.yml:/etc/prometheus/targets/standfast.yml:ro", "prometheus:/prometheus"]
  grafana:
    extends: {file: ../common.yaml, service: grafana}
    profiles: [monitoring]

volumes:
  node-1:
  node-2:
  node-3:
  node-4:
  node-5:
  node-6:
  prometheus:
