# What the two deployments beside this file have in common.
services:
  tool:
    image: ${STANDFAST_IMAGE:-standfast}
    environment:
      STANDFAST_PASSWORD: ${STANDFAST_PASSWORD:?choose a password}
      REDISCLI_AUTH: ${STANDFAST_PASSWORD}
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  daemon:
    extends: {service: tool}
    restart: unless-stopped
    # A master hands over, and then saves.
    stop_grace_period: 1m
    healthcheck:
      test: [CMD, standfast, health, --ready]
      interval: 5s
      start_period: 30s

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ../prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro

  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana:12.1.0}
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${STANDFAST_PASSWORD}
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/var/lib/grafana/dashboards:ro
