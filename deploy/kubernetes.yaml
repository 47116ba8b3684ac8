# Nearside as a native sidecar (Kubernetes 1.29 or later): it starts before the application and
# stops after it. Put in your own images and Redis.
apiVersion: v1
kind: ConfigMap
metadata:
  name: nearside
data:
  nearside.yaml: |
    listen: 127.0.0.1:6380   # only the pod's own containers reach it
    admin: 0.0.0.0:9380      # the kubelet probes the pod's address; on IPv6, "[::]:9380"
    cache:
      verify: 0.001            # one hit in a thousand is compared with Redis
    limits:
      memory: 128MiB           # as the container's limit below
    log:
      format: json
    shutdown:
      grace: 10s
    rules:
      - prefix: "catalog:"
        stale_if_error: 5m
---
apiVersion: v1
kind: Secret
metadata:
  name: nearside
stringData:
  url: redis://app:change-me@redis:6379
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  replicas: 2
  selector:
    matchLabels: {app: app}
  template:
    metadata:
      labels: {app: app}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9380"
    spec:
      terminationGracePeriodSeconds: 40  # the application's time, then shutdown.grace
      initContainers:
        - name: nearside
          image: nearside:0.1.0
          restartPolicy: Always
          args: [--config, /etc/nearside/nearside.yaml]
          env:
            - {name: NEARSIDE_UPSTREAM_URL_FILE, value: /run/nearside/url}
          ports:
            - {name: admin, containerPort: 9380}
          # A failing startup or liveness probe restarts the sidecar, so neither may depend on Redis.
          startupProbe:
            httpGet: {path: /healthz, port: 9380}
            periodSeconds: 1
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: 9380}
            periodSeconds: 10
            timeoutSeconds: 3
          # Once this has passed, an outage of Redis does not fail it.
          readinessProbe:
            httpGet: {path: /readyz, port: 9380}
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {cpu: "1", memory: 128Mi}  # one thread, so one CPU is never throttled
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: nearside-settings, mountPath: /etc/nearside, readOnly: true}
            - {name: nearside-secret, mountPath: /run/nearside, readOnly: true}
      containers:
        - name: app
          image: your-application:1.0
          env:
            - {name: REDIS_URL, value: "redis://127.0.0.1:6380"}
      volumes:
        - name: nearside-settings
          configMap: {name: nearside}
        - name: nearside-secret
          secret: {secretName: nearside}
