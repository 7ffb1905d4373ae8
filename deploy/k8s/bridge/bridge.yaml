apiVersion: apps/v1
kind: Deployment
metadata: {name: pdma-bridge, namespace: pdma}
spec:
  # Two bridges would take an MQTT session from each other, and would both poll.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: pdma-bridge}
  template:
    metadata:
      labels: {app.kubernetes.io/name: pdma-bridge}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: bridge
          image: pdma-stream:0.2.0
          command: [pdma-bridge, /etc/pdma/bridge.toml]
          envFrom:
            - configMapRef: {name: pdma-variables}
          env:
            - {name: PDMA_HTTP, value: "0.0.0.0:6068"}
            - {name: PDMA_KAFKA_CA_FILE, value: /etc/kafka/ca.crt}
            - {name: PDMA_KAFKA_PASSWORD_FILE, value: /etc/kafka/password}
            - name: PDMA_KAFKA_USERNAME
              valueFrom:
                secretKeyRef: {name: pdma-bridge-kafka, key: username}
          ports:
            - {name: http, containerPort: 6068}
            - {name: webhook, containerPort: 6069}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/pdma, readOnly: true}
            - {name: kafka, mountPath: /etc/kafka, readOnly: true}
            - {name: sources, mountPath: /etc/sources, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: pdma-bridge-sources}}
        - {name: kafka, secret: {secretName: pdma-bridge-kafka}}
        - {name: sources, secret: {secretName: pdma-bridge, optional: true}}
        - {name: scratch, emptyDir: {sizeLimit: 64Mi}}
---
apiVersion: v1
kind: Service
metadata:
  name: pdma-bridge
  namespace: pdma
  labels: {app.kubernetes.io/name: pdma-bridge}
spec:
  # The bridge is not ready while any source is away. Its webhook works all the same.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: pdma-bridge}
  ports:
    - {name: http, port: 6068, targetPort: http}
    - {name: webhook, port: 6069, targetPort: webhook}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {name: pdma-bridge, namespace: pdma}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: pdma-bridge}
  endpoints:
    - {port: http, path: /metrics, interval: 15s}
