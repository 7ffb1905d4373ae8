apiVersion: apps/v1
kind: Deployment
metadata:
  name: pdma
spec:
  replicas: 2
  # New workers wait, ready, until the old ones have left. So if they cannot start, nothing is stopped.
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 100%, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: pdma}
  template:
    metadata:
      labels: {app.kubernetes.io/name: pdma}
    spec:
      automountServiceAccountToken: false
      # The Service's variables would be named PDMA_*, like settings.
      enableServiceLinks: false
      # The last checkpoint may take 15 s, the server table 3 s, and leaving the group 5 s.
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: pdma}
      containers:
        - name: scheduler
          image: pdma-stream:0.2.0
          command: [pdma, serve]
          envFrom:
            - configMapRef: {name: pdma-variables}
          env:
            - {name: PDMA_CONFIG, value: /etc/pdma/settings.toml}
            - {name: PDMA_STATIONS, value: /etc/pdma/stations.csv}
            - {name: PDMA_HTTP, value: "0.0.0.0:6066"}
            - name: POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
            - {name: PDMA_API_ADVERTISE, value: "$(POD_IP):6066"}
            - name: PDMA_API_TOKEN
              valueFrom:
                secretKeyRef: {name: pdma-api, key: token}
          ports:
            - {name: http, containerPort: 6066}
          # /healthz does not depend on Kafka, so an outage restarts nothing.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          # For up to 100,000 users, by the peak in docs/performance.md.
          # There is no CPU limit, as throttling would delay ticks and heartbeats.
          resources:
            requests: {cpu: 500m, memory: 640Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: files, mountPath: /etc/pdma, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: files
          configMap: {name: pdma-files}
        - name: scratch
          emptyDir: {sizeLimit: 256Mi}
