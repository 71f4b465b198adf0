# Three memcached servers, each with xdp-cache as a native sidecar. It needs Kubernetes 1.29 or later.
# Replace the sidecar's image with the one that you have pushed. docs/containers.md explains the rest.
apiVersion: v1
kind: Namespace
metadata:
  name: memcached
  labels:
    # The "baseline" and "restricted" levels forbid the sidecar's capabilities.
    pod-security.kubernetes.io/enforce: privileged
---
# Clients shard their keys over memcached-0.memcached.memcached.svc and the two names that follow it.
apiVersion: v1
kind: Service
metadata:
  name: memcached
  namespace: memcached
spec:
  clusterIP: None
  # A pod counts as unready while any of its containers restarts. This keeps its name in DNS meanwhile.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: memcached
  ports:
    - name: memcache
      port: 11211
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: memcached
  namespace: memcached
spec:
  serviceName: memcached
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: memcached
  template:
    metadata:
      labels:
        app.kubernetes.io/name: memcached
    spec:
      automountServiceAccountToken: false
      initContainers:
        - name: xdp-cache
          image: registry.example.com/xdp-cache:0.1.0
          # This makes it a sidecar, which starts before memcached and stops after it.
          restartPolicy: Always
          env:
            # In a cluster that has only IPv6, use "[::]:9151".
            - name: XDP_CACHE_METRICS
              value: 0.0.0.0:9151
          ports:
            - name: xdp-metrics
              containerPort: 9151
          # A startup probe would hold up memcached's start, and a readiness probe would make the pod
          # unready while the sidecar stands by. So it has only this one.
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
      containers:
        - name: memcached
          # xdp-cache stands by beside a release that it does not know, so name an exact one.
          image: memcached:1.6.39-alpine
          args: [--memory-limit=1024, --conn-limit=1024, --threads=2]
          ports:
            - name: memcache
              containerPort: 11211
          readinessProbe:
            tcpSocket:
              port: 11211
            periodSeconds: 5
          livenessProbe:
            tcpSocket:
              port: 11211
          resources:
            limits:
              cpu: "1"
              memory: 1280Mi
          securityContext:
            runAsNonRoot: true
            runAsUser: 11211
            runAsGroup: 11211
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
            seccompProfile:
              type: RuntimeDefault
