# Scrapes the cluster that `duobft up` makes by default.
global:
  scrape_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: duobft
    static_configs:
      - targets: ["127.0.0.1:7500", "127.0.0.1:7501", "127.0.0.1:7502", "127.0.0.1:7503"]
