# A job for the configuration of a Prometheus that runs in the cluster. It finds the sidecar by the name
# of its port, in every namespace. The rules of deploy/alerts.yml expect this job's name.
scrape_configs:
  - job_name: xdp-cache
    kubernetes_sd_configs:
      - role: pod
    relabel_configs:
      - source_labels: [__meta_kubernetes_pod_container_port_name]
        regex: xdp-metrics
        action: keep
      - source_labels: [__meta_kubernetes_namespace, __meta_kubernetes_pod_name]
        separator: /
        target_label: instance
