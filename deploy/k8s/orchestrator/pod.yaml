# Each user's pod. Put your service here, and set services.memory_gb in settings.toml to its request.
apiVersion: v1
kind: Pod
spec:
  automountServiceAccountToken: false
  # There is a Service for each user, and each would add variables.
  enableServiceLinks: false
  securityContext:
    runAsNonRoot: true
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: service
      image: pdma-stream:0.2.0
      command: [python, -m, http.server, "8080", --directory, /usr/share/doc/pdma-stream]
      ports:
        - {name: http, containerPort: 8080}
      readinessProbe:
        httpGet: {path: /, port: http}
        periodSeconds: 1
      lifecycle:
        # Nodes take a moment to hear that the traffic has been switched.
        preStop:
          sleep: {seconds: 5}
      resources:
        requests: {cpu: 100m, memory: 8Gi}
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
