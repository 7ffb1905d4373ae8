apiVersion: apps/v1
kind: Deployment
metadata:
  name: pdma
  namespace: pdma
spec:
  # One, so that Prometheus can scrape the Service and needs no rights to list pods.
  replicas: 1
  template:
    spec:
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
        - name: scheduler
          env:
            - {name: PDMA_STATIONS, value: /data/city/stations.csv}
            - {name: PDMA_API_TOKEN, $patch: delete}
          volumeMounts:
            - {name: data, mountPath: /data, readOnly: true}
      volumes:
        - {name: data, emptyDir: {}}
