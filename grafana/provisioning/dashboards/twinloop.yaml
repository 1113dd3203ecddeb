apiVersion: 1
providers:
  - name: Twinloop
    folder: Twinloop
    type: file
    options:
      path: /etc/grafana/dashboards
