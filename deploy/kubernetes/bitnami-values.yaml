# Values that add xdp-cache to Bitnami's memcached chart. docs/containers.md explains them.
# Replace the image with the one that you have pushed.
sidecars:
  - name: xdp-cache
    image: registry.example.com/xdp-cache:0.1.0
    env:
      # In a cluster that has only IPv6, use "[::]:9151".
      - name: XDP_CACHE_METRICS
        value: 0.0.0.0:9151
    ports:
      - name: xdp-metrics
        containerPort: 9151
    # A readiness probe would make the pod unready while the sidecar stands by.
    livenessProbe:
      httpGet:
        path: /healthz
        port: 9151
      timeoutSeconds: 5
    # The memory limit sets the size of the cache and the number of clients that it can serve.
    # If memcached's connection limit is over 1,024, add 100Mi for each further 1,000.
    resources:
      limits:
        cpu: 500m
        memory: 192Mi
    securityContext:
      runAsNonRoot: true
      runAsUser: 65532
      runAsGroup: 65532
      readOnlyRootFilesystem: true
      allowPrivilegeEscalation: false
      capabilities:
        drop: [ALL]
        add: [NET_ADMIN, NET_RAW, BPF, PERFMON, IPC_LOCK]
      seccompProfile:
        type: RuntimeDefault

# The chart's network policy would otherwise keep Prometheus from the sidecar's metrics.
networkPolicy:
  extraIngress:
    - ports:
        - port: 9151
