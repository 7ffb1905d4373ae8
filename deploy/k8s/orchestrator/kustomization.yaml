# The production overlay, with `pdma kube run` beside the scheduler.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../production
  - rbac.yaml
  - orchestrator.yaml
configMapGenerator:
  - name: pdma-kube-template
    namespace: pdma
    files: [pod.yaml]
  - name: pdma-variables
    namespace: pdma
    behavior: merge
    # Seven ticks span the three waits of a move, each of up to --ready-timeout.
    literals: [PDMA_ACKS_ENABLED=true, PDMA_ACKS_TIMEOUT_TICKS=7]
