global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # Each file in targets/ lists daemons by their http-port, which is their port + 1000 by default:
  #
  #   - targets: [node-1:7379, node-2:7379, sentinel-1:27379]
  #
  # Give each further deployment a job of its own, with "standfast" in its name.
  - job_name: standfast
    file_sd_configs:
      - files: [targets/*.yml]
    # With http-token:
    #   authorization: {credentials_file: /etc/prometheus/standfast-token}
    # With http-tls:
    #   scheme: https
    #   tls_config: {ca_file: /etc/prometheus/standfast-ca.crt}
