apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
  - topics
  - service-monitor.yaml
  - prometheus-rule.yaml
configMapGenerator:
  - name: pdma-variables
    namespace: pdma
    behavior: merge
    literals:
      - PDMA_BROKER=main-kafka-bootstrap.kafka.svc:9093
      - PDMA_KAFKA_SECURITY_PROTOCOL=SASL_SSL
      - PDMA_KAFKA_SASL_MECHANISM=SCRAM-SHA-512
      # A monitor that reports more servers down than this is more likely wrong than right.
      - PDMA_SERVERS_MAX_DOWN_SHARE=0.55
patches:
  - path: credentials.yaml
  - target: {kind: NetworkPolicy, name: pdma}
    patch: |-
      - {op: replace, path: /spec/egress/0/ports/0/port, value: 9093}
