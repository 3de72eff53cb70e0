# Prometheus rules for placer. docs/monitoring.md explains them, and alerts_test.yaml tests them.
# Figures of the whole cluster move with the coordinator, so their rules drop the instance.
groups:
  - name: placer-etcd
    rules:
      - alert: PlacerEtcdRefused
        expr: placer_etcd_refused == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses its etcd, and takes no calls. Its /readyz says why."
      - alert: PlacerEtcdUnreachable
        expr: placer_etcd_up == 0 and placer_etcd_refused == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} gets no answer from etcd, so it cannot write."
      - alert: PlacerEtcdMemberDown
        expr: max by (job, cluster) (placer_etcd_members) - max by (job, cluster) (placer_etcd_answering_members) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} of etcd's members do not answer. Writes stop when half are gone."
      - alert: PlacerEtcdFillingUp
        expr: min by (job, cluster) (placer_etcd_headroom_bytes / placer_etcd_quota_bytes) < 0.15
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "etcd is filling up. Delete objects, compact its history, or raise its quota."
      - alert: PlacerEtcdFull
        expr: min by (job, cluster) (placer_etcd_headroom_bytes) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "etcd takes no new records. Delete objects, compact its history, or raise its quota."

  - name: placer-nodes
    rules:
      - alert: PlacerNotReady
        expr: placer_ready == 0 and placer_etcd_refused == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not joined its cluster. Its /readyz says why."
      - alert: PlacerNodeNotAnswering
        expr: max by (job, cluster, node) (placer_node_alive) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} does not answer, or has lost its disk."
      - alert: PlacerGossipSilent
        expr: placer_gossip_age_seconds > 60
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} hears no other node. Check its gossip port, TCP and UDP, and its keyring."
      - alert: PlacerNodeNearlyFull
        expr: max by (job, cluster, node) ((placer_node_recorded_bytes + placer_node_foreign_bytes) / placer_node_capacity_bytes) >= 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} is {{ $value | humanizePercentage }} full."
      - alert: PlacerClusterFiguresMissing
        expr: count by (job, cluster) (placer_ready) unless count by (job, cluster) (placer_cluster_figures_age_seconds < 600)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "No node reports current figures for the cluster, so most alerts are blind. Scrape every node."

  - name: placer-data
    rules:
      - alert: PlacerObjectsLost
        expr: max by (job, cluster) (placer_rebalance_blocked_objects{kind="lost"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} objects have no copy left. Run: placerctl ls --all-namespaces --state lost"
      - alert: PlacerCopiesMissing
        expr: max by (job, cluster) (placer_cluster_missing_copies) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "At least {{ $value }} copies are missing. Run: placerctl rebalance status"
      - alert: PlacerRebalanceBlocked
        expr: max by (job, cluster, kind) (placer_rebalance_blocked_objects{kind!="lost"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A repair or a drain is blocked ({{ $labels.kind }}). Run: placerctl rebalance status"
      - alert: PlacerRebalanceStalled
        expr: >-
          max by (job, cluster) (placer_rebalance_backlog_copies) > 0
          and max by (job, cluster) (placer_rebalance_backlog_copies) >= max by (job, cluster) (placer_rebalance_backlog_copies offset 30m)
          and max by (job, cluster) (placer_rebalance_paused) == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} copies wait, and they get no fewer. Is a mover running?"
      - alert: PlacerTasksFailing
        expr: max by (job, cluster) (placer_rebalance_failing_tasks) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} copies or drops keep failing. Run: placerctl rebalance status"
      - alert: PlacerImbalanced
        # A few objects make any imbalance, so a nearly empty cluster is let off.
        expr: >-
          max by (job, cluster) (placer_cluster_imbalance) > 1.2
          and max by (job, cluster) (placer_node_recorded_bytes / placer_node_capacity_bytes) > 0.25
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "The fullest node is {{ $value | humanize }} times as full as the cluster. Run: placerctl rebalance plan"

  - name: placer-calls
    rules:
      - alert: PlacerWritesRefused
        expr: sum by (job, cluster, status) (rate(placer_written_keys_total{status=~"full|unavailable"}[5m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Keys are refused as {{ $labels.status }}: too few nodes can take them."
      - alert: PlacerCallsFailing
        expr: >-
          sum by (job, cluster) (rate(placer_grpc_calls_total{service=~"placer.v1.*", code=~"Unavailable|FailedPrecondition|ResourceExhausted|DataLoss|Internal|Unknown"}[5m]))
          / sum by (job, cluster) (rate(placer_grpc_calls_total{service=~"placer.v1.*"}[5m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of gRPC calls fail."
      - alert: PlacerRequestsFailing
        expr: >-
          sum by (job, cluster, route) (rate(placer_http_requests_total{route!="page", code=~"5.."}[5m]))
          / sum by (job, cluster, route) (rate(placer_http_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of HTTP requests for {{ $labels.route }} fail."
      - alert: PlacerCallsSlow
        expr: >-
          histogram_quantile(0.99, sum by (job, cluster, le)
          (rate(placer_grpc_call_duration_seconds_bucket{service="placer.v1.PlacerService", method=~"Reserve|Commit|Place|Locate|Delete"}[5m]))) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "One directory call in a hundred takes over a second. Look at etcd's disk."
