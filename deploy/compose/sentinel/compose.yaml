# A master, two replicas and three sentinels: STANDFAST_PASSWORD=... docker compose up -d
services:
  node-1:
    extends: {file: ../common.yaml, service: daemon}
    command: standfast-node /etc/standfast.conf --replica-announce-ip node-1
    volumes: ["./node.conf:/etc/standfast.conf:ro", "node-1:/data"]
  node-2:
    extends: {file: ../common.yaml, service: daemon}
    command: standfast-node /etc/standfast.conf --replica-announce-ip node-2
    volumes: ["./node.conf:/etc/standfast.conf:ro", "node-2:/data"]
  node-3:
    extends: {file: ../common.yaml, service: daemon}
    command: standfast-node /etc/standfast.conf --replica-announce-ip node-3
    volumes: ["./node.conf:/etc/standfast.conf:ro", "node-3:/data"]

  sentinel-1:
    extends: {file: ../common.yaml, service: daemon}
    command: standfast-sentinel /etc/standfast.conf --sentinel announce-ip sentinel-1
    volumes: ["./sentinel.conf:/etc/standfast.conf:ro", "sentinel-1:/data"]
  sentinel-2:
    extends: {file: ../common.yaml, service: daemon}
    command: standfast-sentinel /etc/standfast.conf --sentinel announce-ip sentinel-2
    volumes: ["./sentinel.conf:/etc/standfast.conf:ro", "sentinel-2:/data"]
  sentinel-3:
    extends: {file: ../common.yaml, service: daemon}
    command: standfast-sentinel /etc/standfast.conf --sentinel announce-ip sentinel-3
    volumes: ["./sentinel.conf:/etc/standfast.conf:ro", "sentinel-3:/data"]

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
  sentinel-1:
  sentinel-2:
  sentinel-3:
  prometheus:
