# No secret has a default: put each in deploy/.env, as docs/operations.md shows.
name: twinloop

x-environment: &environment
  TWINLOOP_READ_TOKEN: ${READ_TOKEN:?set it in deploy/.env}

x-role: &role
  image: twinloop:0.1.0
  pull_policy: never  # the api service builds it, once
  restart: unless-stopped
  stop_grace_period: 40s
  volumes:
    - ./twinloop.toml:/etc/twinloop/twinloop.toml:ro
    - ./scenarios:/etc/twinloop/scenarios:ro
  environment: *environment
  depends_on:
    kafka: {condition: service_healthy}
    mosquitto: {condition: service_healthy}
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz')"]
    interval: 15s
    start_period: 60s

services:
  bridge:
    <<: *role
    command: [serve, /etc/twinloop/twinloop.toml, --role, bridge]
    environment:
      <<: *environment
      TWINLOOP_MQTT_USERNAME: bridge
      TWINLOOP_MQTT_PASSWORD: ${BRIDGE_PASSWORD:?set it in deploy/.env}
  device:
    <<: *role
    command: [serve, /etc/twinloop/twinloop.toml, --role, device]
  fleet:
    <<: *role
    command: [serve, /etc/twinloop/twinloop.toml, --role, fleet]
  controller:
    <<: *role
    command: [serve, /etc/twinloop/twinloop.toml, --role, controller]
  dispatcher:
    <<: *role
    command: [serve, /etc/twinloop/twinloop.toml, --role, dispatcher]
    environment:
      <<: *environment
      TWINLOOP_MQTT_USERNAME: dispatcher
      TWINLOOP_MQTT_PASSWORD: ${DISPATCHER_PASSWORD:?set it in deploy/.env}
  sink:
    <<: *role
    command: [serve, /etc/twinloop/twinloop.toml, --role, sink]
    environment:
      <<: *environment
      TWINLOOP_INFLUXDB_TOKEN: ${INFLUXDB_TOKEN:?set it in deploy/.env}
  api:
    <<: *role
    command: [serve, /etc/twinloop/twinloop.toml, --role, api]
    build: {context: .., dockerfile: deploy/Dockerfile}
    ports: ["127.0.0.1:8000:8000"]
    environment:
      <<: *environment
      TWINLOOP_OPERATE_TOKEN: ${OPERATE_TOKEN:?set it in deploy/.env}

  mosquitto:
    image: eclipse-mosquitto:2.0.22
    user: mosquitto
    restart: unless-stopped
    stop_grace_period: 60s
    command: [sh, /mosquitto/config/start]
    environment:
      BRIDGE_PASSWORD: ${BRIDGE_PASSWORD:?set it in deploy/.env}
      DISPATCHER_PASSWORD: ${DISPATCHER_PASSWORD:?set it in deploy/.env}
    ports: ["127.0.0.1:1883:1883"]
    volumes: ["./mosquitto:/mosquitto/config:ro", "mosquitto:/mosquitto/data"]
    healthcheck:
      test: [CMD, nc, -z, 127.0.0.1, "1883"]
      interval: 10s

  kafka:  # publishes no port, so only the services above can reach it
    image: apache/kafka:4.1.0
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: CLIENT://kafka:9092,CONTROLLER://127.0.0.1:9093
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CLIENT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_ADVERTISED_LISTENERS: CLIENT://kafka:9092
      KAFKA_INTER_BROKER_LISTENER_NAME: CLIENT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:9092"]
      interval: 20s
      start_period: 30s

  influxdb:
    image: influxdb:2.7.12
    restart: unless-stopped
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_ORG: twinloop
      DOCKER_INFLUXDB_INIT_BUCKET: twinloop
      DOCKER_INFLUXDB_INIT_RETENTION: 90d
      DOCKER_INFLUXDB_INIT_USERNAME: admin
      DOCKER_INFLUXDB_INIT_PASSWORD: ${INFLUXDB_PASSWORD:?set it in deploy/.env}
      DOCKER_INFLUXDB_INIT_ADMIN_TOKEN: ${INFLUXDB_TOKEN:?set it in deploy/.env}
      INFLUXD_REPORTING_DISABLED: "true"
    volumes: ["influxdb:/var/lib/influxdb2"]
    healthcheck:
      test: [CMD, influx, ping]
      interval: 15s

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/prometheus.yaml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=30d
    secrets: [read_token]
    volumes:
      - ./prometheus/prometheus.yaml:/etc/prometheus/prometheus.yaml:ro
      - ./prometheus/alerts.yaml:/etc/prometheus/alerts.yaml:ro
      - prometheus:/prometheus
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:9090/-/ready"]
      interval: 15s

  grafana:
    image: grafana/grafana:12.1.1
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in deploy/.env}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      INFLUXDB_TOKEN: ${INFLUXDB_TOKEN:?set it in deploy/.env}
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:3000/api/health"]
      interval: 15s

secrets:
  read_token: {environment: READ_TOKEN}

volumes: {mosquitto: {}, kafka: {}, influxdb: {}, prometheus: {}, grafana: {}}
