global:
  scrape_interval: 1s
scrape_configs:
  - job_name: prices
    static_configs:
      - targets: ["127.0.0.1:8300"]
