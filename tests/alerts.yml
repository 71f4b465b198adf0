# For `promtool test rules`. Each value is a minute after the last.
rule_files: [../deploy/alerts.yml]
tests:
  - name: only reads that could take the fast path raise the alert
    interval: 1m
    input_series:
      - { series: 'xdp_cache_hits_total{instance="shut",transport="udp",queue="relay"}', values: 0+6000x30 }
      - { series: 'xdp_cache_misses_total{instance="shut",transport="udp",queue="relay"}', values: 0+0x30 }
      - { series: 'xdp_cache_hits_total{instance="shut",transport="udp",queue="0"}', values: 0+0x30 }
      - { series: 'xdp_cache_misses_total{instance="shut",transport="udp",queue="0"}', values: 0+0x30 }
      - { series: 'xdp_cache_fast_path_limited{instance="shut",transport="udp"}', values: 1x30 }
      - { series: 'xdp_cache_hits_total{instance="loopback",transport="udp",queue="relay"}', values: 0+6000x30 }
      - { series: 'xdp_cache_misses_total{instance="loopback",transport="udp",queue="relay"}', values: 0+0x30 }
      - { series: 'xdp_cache_hits_total{instance="loopback",transport="udp",queue="0"}', values: 0+0x30 }
      - { series: 'xdp_cache_misses_total{instance="loopback",transport="udp",queue="0"}', values: 0+0x30 }
      - { series: 'xdp_cache_fast_path_limited{instance="loopback",transport="udp"}', values: 0x30 }
      - { series: 'xdp_cache_hits_total{instance="mostly-fast",transport="udp",queue="relay"}', values: 0+6000x30 }
      - { series: 'xdp_cache_misses_total{instance="mostly-fast",transport="udp",queue="relay"}', values: 0+0x30 }
      - { series: 'xdp_cache_hits_total{instance="mostly-fast",transport="udp",queue="0"}', values: 0+60000x30 }
      - { series: 'xdp_cache_misses_total{instance="mostly-fast",transport="udp",queue="0"}', values: 0+0x30 }
      - { series: 'xdp_cache_fast_path_limited{instance="mostly-fast",transport="udp"}', values: 1x30 }
      - { series: 'xdp_cache_hits_total{instance="quiet",transport="udp",queue="relay"}', values: 0+60x30 }
      - { series: 'xdp_cache_misses_total{instance="quiet",transport="udp",queue="relay"}', values: 0+0x30 }
      - { series: 'xdp_cache_hits_total{instance="quiet",transport="udp",queue="0"}', values: 0+0x30 }
      - { series: 'xdp_cache_misses_total{instance="quiet",transport="udp",queue="0"}', values: 0+0x30 }
      - { series: 'xdp_cache_fast_path_limited{instance="quiet",transport="udp"}', values: 1x30 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          - { labels: '{alertname="XdpCacheFastPathUnused",instance="shut"}', value: 1 }
  - name: a short wait for memcached raises none
    interval: 1m
    input_series:
      - { series: 'xdp_cache_standby{instance="refused"}', values: 1x10 }
      - { series: 'xdp_cache_standby{instance="started"}', values: 1x2 0x8 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples:
          - { labels: '{alertname="XdpCacheStandingBy",instance="refused"}', value: 1 }
