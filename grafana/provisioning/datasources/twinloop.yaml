apiVersion: 1
datasources:
  - name: Prometheus
    uid: twinloop-prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
  # InfluxQL, so that the same dashboards work on InfluxDB 1.x and 2.x.
  - name: InfluxDB
    uid: twinloop-influxdb
    type: influxdb
    access: proxy
    url: http://influxdb:8086
    jsonData:
      dbName: twinloop
      httpHeaderName1: Authorization
      timeInterval: 1m
    secureJsonData:
      httpHeaderValue1: Token $INFLUXDB_TOKEN
