# The production overlay, with `pdma-bridge` beside the scheduler.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../production
  - bridge.yaml
configMapGenerator:
  - name: pdma-bridge-sources
    namespace: pdma
    files: [bridge.toml]
# An `images:` entry in ../production does not reach this folder, so the scheduler's image is copied.
replacements:
  - source:
      kind: Deployment
      name: pdma
      fieldPath: spec.template.spec.containers.[name=scheduler].image
    targets:
      - select: {kind: Deployment, name: pdma-bridge}
        fieldPaths: ["spec.template.spec.containers.[name=bridge].image"]
