# Not a Job, whose template no later apply could change.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: replay
spec:
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: replay}
  template:
    metadata:
      labels: {app.kubernetes.io/name: replay}
    spec:
      terminationGracePeriodSeconds: 1
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: city
          image: pdma-stream:0.2.0
          command: [pdma, export, --generated, --out, /data/city]
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: scratch, mountPath: /tmp}
      containers:
        - name: replay
          image: pdma-stream:0.2.0
          command: [sh, -c, "pdma-replay /data/city && exec sleep infinity"]
          envFrom:
            - configMapRef: {name: pdma-variables}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
            - {name: data, mountPath: /data, readOnly: true}
      volumes:
        - {name: scratch, emptyDir: {}}
        - {name: data, emptyDir: {}}
