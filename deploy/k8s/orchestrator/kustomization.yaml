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
    literals: [PDMA_ACKS_ENABLED=true]
