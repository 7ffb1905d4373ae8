# The demo of k8s/demo, from the same files: docker compose -f deploy/compose.yaml up --build
name: pdma-demo

x-confined: &confined
  read_only: true
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Kafka unpacks its compression libraries there.
  tmpfs: ["/tmp:exec,mode=1777"]

x-ours: &ours
  <<: *confined
  image: pdma-stream:0.2.0
  pull_policy: never
  env_file: [k8s/base/variables.env, k8s/demo/variables.env]
  depends_on:
    city: {condition: service_completed_successfully}

services:
  city:
    <<: *confined
    build: ..
    image: pdma-stream:0.2.0
    command: [pdma, export, --generated, --out, /data/city]
    volumes: ["data:/data"]

  pdma:
    <<: *ours
    command: [pdma, serve]
    environment:
      PDMA_CONFIG: /etc/pdma/settings.toml
      PDMA_STATIONS: /data/city/stations.csv
      PDMA_HTTP: 0.0.0.0:6066
    volumes:
      - data:/data:ro
      - ./k8s/base/settings.toml:/etc/pdma/settings.toml:ro
    ports: ["127.0.0.1:6066:6066"]
    stop_grace_period: 40s

  replay:
    <<: *ours
    command: [sh, -c, "pdma-replay /data/city && exec sleep infinity"]
    volumes: ["data:/data:ro"]

  orchestrator:
    <<: *ours
    command: [python, /opt/pdma/examples/orchestrator.py, --failure-rate, "0.02"]

  kafka:
    <<: *confined
    image: apache/kafka:4.4.0
    command: [sh, /etc/demo/start-kafka]
    volumes: ["./k8s/demo/files:/etc/demo:ro"]

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    command: [--config.file=/etc/demo/prometheus.yml, --storage.tsdb.path=/tmp/prometheus]
    volumes:
      - ./k8s/demo/files:/etc/demo:ro
      - ../grafana/alerts.yaml:/etc/alerts/alerts.yaml:ro
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    <<: *confined
    image: grafana/grafana:12.3.1
    env_file: [k8s/demo/grafana.env]
    volumes:
      - ../grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ../grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ../grafana/dashboards:/var/lib/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]

volumes:
  data:
