# Prometheus rules for placer. docs/monitoring.md explains them, and alerts_test.yaml tests them.
# Figures of the whole cluster move with the coordinator, so their rules drop the instance.
groups:
  # Each condition of "placerctl status", but for the notices, raises exactly one of these, with its severity.
  - name: placer-conditions
    rules:
      - alert: PlacerObjectsLost
        expr: max by (job, cluster) (placer_condition{kind="objects-lost"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Objects have no copy left. Run: placerctl ls --all-namespaces --state lost"
      - alert: PlacerObjectsUnreadable
        expr: max by (job, cluster) (placer_condition{kind="objects-unreadable"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Objects have copies only on nodes that are away. Bring those back. Run: placerctl status"
      - alert: PlacerEtcdRefused
        expr: max by (job, cluster, instance) (placer_condition{kind="etcd-refused"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses its etcd, and takes no calls. Its /readyz says why."
      - alert: PlacerEtcdUnreachable
        expr: max by (job, cluster, instance) (placer_condition{kind="etcd-unreachable"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} gets no answer from etcd, so it cannot write."
      - alert: PlacerEtcdFull
        expr: max by (job, cluster) (placer_condition{kind="etcd-full"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "etcd takes no new records. Run: placerctl status"
      - alert: PlacerNotReady
        expr: max by (job, cluster, instance) (placer_condition{kind="not-joined"})
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not joined its cluster. Its /readyz says why."
      - alert: PlacerNodeSick
        expr: max by (job, cluster, node) (placer_condition{kind="node-sick"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} is sick. Its /readyz says why, and so does: placerctl status"
      - alert: PlacerNodeNotAnswering
        expr: max by (job, cluster, node) (placer_condition{kind=~"node-silent|node-down"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} does not answer. Run: placerctl status"
      - alert: PlacerEtcdMemberDown
        expr: max by (job, cluster) (placer_condition{kind="etcd-member-down"})
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A member of etcd does not answer. Writes stop when half are gone."
      - alert: PlacerEtcdFillingUp
        expr: max by (job, cluster) (placer_condition{kind="etcd-filling"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "etcd is filling up. Run: placerctl status"
      - alert: PlacerDiskFull
        expr: max by (job, cluster, node) (placer_condition{kind="disk-full"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The disk of node {{ $labels.node }} is full. Free space on it, delete objects, or add a node."
      - alert: PlacerNodeNearlyFull
        expr: max by (job, cluster, node) (placer_condition{kind="node-nearly-full"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} is nearly full. Add a node, raise its capacity, or delete objects."
      - alert: PlacerNamespaceFull
        expr: max by (job, cluster) (placer_condition{kind="namespace-full"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A namespace is at its quota, so its writes are refused. Run: placerctl status"
      - alert: PlacerRebalanceBlocked
        expr: max by (job, cluster, kind) (placer_condition{kind=~"rebalance-blocked|too-many-down|no-mover"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A repair or a drain is blocked ({{ $labels.kind }}). Run: placerctl status"
      - alert: PlacerTasksFailing
        expr: max by (job, cluster) (placer_condition{kind="tasks-failing"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Copies or drops keep failing. Run: placerctl rebalance status"
      - alert: PlacerCopiesMissing
        expr: max by (job, cluster) (placer_condition{kind="objects-short"})
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Objects are short of copies. Run: placerctl rebalance status"
      - alert: PlacerCritical
        expr: >-
          max by (job, cluster, kind, node) (placer_condition{severity="critical",
          kind!~"objects-lost|objects-unreadable|etcd-refused|etcd-unreachable|etcd-full"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The cluster has the condition {{ $labels.kind }}. Run: placerctl status"
      - alert: PlacerNeedsAttention
        expr: >-
          max by (job, cluster, kind, node) (placer_condition{severity="warning",
          kind!~"not-joined|node-sick|node-silent|node-down|etcd-member-down|etcd-filling|disk-full|node-nearly-full|namespace-full|rebalance-blocked|too-many-down|no-mover|tasks-failing|objects-short"})
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The cluster has the condition {{ $labels.kind }}. Run: placerctl status"

  # These need a trend, or tell when the conditions cannot be trusted.
  - name: placer-trends
    rules:
      - alert: PlacerNamespaceNearQuota
        expr: max by (job, cluster, name) (placer_namespace_quota_used_ratio) >= 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Namespace {{ $labels.name }} has used {{ $value | humanizePercentage }} of its quota. Delete objects, or raise the quota."
      - alert: PlacerGossipSilent
        expr: placer_gossip_age_seconds > 60
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} hears no other node. Check its gossip port, TCP and UDP, and its keyring."
      - alert: PlacerClusterFiguresMissing
        expr: count by (job, cluster) (placer_ready) unless count by (job, cluster) (placer_cluster_figures_age_seconds < 600)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "No node reports current figures for the cluster, so most alerts are blind. Scrape every node."
      - alert: PlacerRebalanceStalled
        expr: >-
          max by (job, cluster) (placer_rebalance_backlog_copies) > 0
          and max by (job, cluster) (placer_rebalance_backlog_copies) >= max by (job, cluster) (placer_rebalance_backlog_copies offset 30m)
          and max by (job, cluster) (placer_rebalance_paused) == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} copies wait, and they get no fewer. Is a mover running?"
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
          sum by (job, cluster) (rate(placer_grpc_calls_total{api="public", code=~"Unavailable|FailedPrecondition|ResourceExhausted|DataLoss|Internal|Unknown"}[5m]))
          / sum by (job, cluster) (rate(placer_grpc_calls_total{api="public"}[5m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of gRPC calls fail."
      - alert: PlacerRequestsFailing
        # A quota also answers 507, and has alerts of its own.
        expr: >-
          sum by (job, cluster, route) (rate(placer_http_requests_total{route!="page", code=~"5.."}[5m])
          unless (placer_http_requests_total{code="507"} and on (job, cluster) placer_namespace_quota_used_ratio >= 0.99))
          / sum by (job, cluster, route) (rate(placer_http_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of HTTP requests for {{ $labels.route }} fail."
      - alert: PlacerCallsSlow
        expr: >-
          histogram_quantile(0.99, sum by (job, cluster, le)
          (rate(placer_grpc_call_duration_seconds_bucket{api="public", method=~"Reserve|Commit|Place|Locate|Delete"}[5m]))) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "One directory call in a hundred takes over a second. Look at etcd's disk."
