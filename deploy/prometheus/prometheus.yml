global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # Nodes send their health with their measurements, so the base station is the only target.
  - job_name: soundpost
    authorization:
      credentials_file: /var/lib/soundpost-token/http.token
    static_configs:
      - targets: ["fusion:7402"]
