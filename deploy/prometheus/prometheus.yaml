global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yaml

scrape_configs:
  - job_name: twinloop
    authorization:
      credentials_file: /run/secrets/read_token
    # By DNS, so that every replica of a role is found.
    dns_sd_configs:
      - names: [bridge, device, fleet, controller, dispatcher, sink, api]
        type: A
        port: 8000
