# Prometheus alert rules. They expect the scrape job to be named xdp-cache.
groups:
  - name: xdp-cache
    rules:
      - alert: XdpCacheDown
        expr: up{job="xdp-cache"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "xdp-cache on {{ $labels.instance }} is down, so memcached takes the whole load."
      - alert: XdpCacheStandingBy
        expr: xdp_cache_standby == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "xdp-cache on {{ $labels.instance }} stands by, so memcached takes the whole load. /readyz says why."
      - alert: XdpCacheBackendDown
        expr: xdp_cache_backend_up == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "The memcached behind {{ $labels.instance }} is down or does not answer."
      - alert: XdpCacheDirectClients
        expr: xdp_cache_direct_connections > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Clients reach the memcached behind {{ $labels.instance }} directly, so their writes go unseen."
      - alert: XdpCacheBypassed
        expr: xdp_cache_bypassing_connections > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Old connections keep the cache on {{ $labels.instance }} off. Close them or restart with --take-over."
      - alert: XdpCacheFastPathClosed
        expr: xdp_cache_link_up == 0 or (xdp_cache_fast_path_open == 0 and max_over_time(xdp_cache_fast_path_open[1h]) == 1)
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The fast path on {{ $labels.instance }} has closed. Its log says why."
      # The relay serves over half of a transport's reads, and over 10 a second.
      - alert: XdpCacheFastPathUnused
        expr: >
          sum by (instance, transport) (rate(xdp_cache_hits_total{queue="relay"}[5m]) + rate(xdp_cache_misses_total{queue="relay"}[5m]))
          > clamp_min(0.5 * sum by (instance, transport) (rate(xdp_cache_hits_total[5m]) + rate(xdp_cache_misses_total[5m])), 10)
          and on (instance, transport) xdp_cache_fast_path_limited == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Most {{ $labels.transport }} reads on {{ $labels.instance }} miss the fast path. /readyz and the log name the setting that keeps them off it; also see that --interface names each interface that clients reach."
      - alert: XdpCacheSteppedDown
        expr: xdp_cache_stalled == 1 or xdp_cache_step_downs_total > 0
        labels: { severity: warning }
        annotations:
          summary: "A queue or a thread on {{ $labels.instance }} has stopped. /readyz says why."
      - alert: XdpCacheDropping
        expr: >
          sum by (instance) (rate(xdp_cache_drops_total[5m]))
          > 0.001 * (sum by (instance) (rate(xdp_cache_hits_total[5m])) + sum by (instance) (rate(xdp_cache_misses_total[5m])))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops over 0.1% of requests. The reason label says why."
      - alert: XdpCacheHitRatioLow
        expr: sum by (instance) (rate(xdp_cache_hits_total[15m])) < sum by (instance) (rate(xdp_cache_misses_total[15m]))
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "Under half of the reads on {{ $labels.instance }} hit. Size the cache with xdp-cache sim."
