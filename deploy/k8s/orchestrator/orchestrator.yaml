apiVersion: apps/v1
kind: Deployment
metadata: {name: pdma-kube, namespace: pdma}
spec:
  # One acts, and the other stands by.
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: pdma-kube}
  template:
    metadata:
      labels: {app.kubernetes.io/name: pdma-kube}
    spec:
      serviceAccountName: pdma-kube
      automountServiceAccountToken: true
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: orchestrator
          image: pdma-stream:0.2.0
          command: [pdma, kube, run, --template, /etc/pdma/pod.yaml, --namespace, pdma-services]
          envFrom:
            - configMapRef: {name: pdma-variables}
          env:
            - {name: PDMA_HTTP, value: "0.0.0.0:6067"}
            - {name: PDMA_KAFKA_CA_FILE, value: /etc/kafka/ca.crt}
            - {name: PDMA_KAFKA_PASSWORD_FILE, value: /etc/kafka/password}
            - name: PDMA_KAFKA_USERNAME
              valueFrom:
                secretKeyRef: {name: pdma-kube-kafka, key: username}
          ports:
            - {name: http, containerPort: 6067}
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
            - {name: template, mountPath: /etc/pdma, readOnly: true}
            - {name: kafka, mountPath: /etc/kafka, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: template, configMap: {name: pdma-kube-template}}
        - {name: kafka, secret: {secretName: pdma-kube-kafka}}
        - {name: scratch, emptyDir: {sizeLimit: 64Mi}}
---
apiVersion: v1
kind: Service
metadata:
  name: pdma-kube
  namespace: pdma
  labels: {app.kubernetes.io/name: pdma-kube}
spec:
  selector: {app.kubernetes.io/name: pdma-kube}
  ports:
    - {name: http, port: 6067, targetPort: http}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {name: pdma-kube, namespace: pdma}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: pdma-kube}
  endpoints:
    - {port: http, path: /metrics, interval: 15s}
