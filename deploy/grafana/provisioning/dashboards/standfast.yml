apiVersion: 1
providers:
  - name: Standfast
    folder: Standfast
    type: file
    options:
      path: /var/lib/grafana/dashboards
