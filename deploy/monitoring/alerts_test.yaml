# promtool test rules alerts_test.yaml
# Each alert is seen both quiet and firing. Samples are a minute apart.
rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
  - name: each condition raises one alert once it has lasted, and a notice none
    interval: 1m
    input_series:
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="objects-lost", severity="critical"}', values: _x5 1x40}
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="objects-unreadable", severity="critical"}', values: _x5 1x40}
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="etcd-refused", severity="critical", node="n1"}', values: _x5 1x40}
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="etcd-unreachable", severity="critical", node="n1"}', values: _x5 1x40}
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="etcd-full", severity="critical"}', values: _x5 1x40}
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="not-joined", severity="warning", node="n1"}', values: _x5 1x40}
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="node-sick", severity="warning", node="n1"}', values: _x5 1x40}
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="node-down", severity="warning", node="n1"}', values: _x5 1x40}
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="etcd-member-down", severity="warning"}', values: _x5 1x40}
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="etcd-filling", severity="warning"}', values: _x5 1x40}
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="disk-full", severity="warning", node="n1"}', values: _x5 1x40}
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="node-nearly-full", severity="warning", node="n1"}', values: _x5 1x40}
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="no-mover", severity="warning"}', values: _x5 1x40}
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="tasks-failing", severity="warning"}', values: _x5 1x40}
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="objects-short", severity="warning"}', values: _x5 1x40}
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="a-later-kind", severity="critical"}', values: _x5 1x40}
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="paused", severity="warning"}', values: _x5 1x40}
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="one-etcd", severity="notice", node="n1"}', values: 1x45}
    alert_rule_test:
      - {alertname: PlacerObjectsLost, eval_time: 5m, exp_alerts: []}
      - alertname: PlacerObjectsLost
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: critical}
            exp_annotations: {summary: "Objects have no copy left. Run: placerctl ls --all-namespaces --state lost"}
      - {alertname: PlacerObjectsUnreadable, eval_time: 6m, exp_alerts: []}
      - alertname: PlacerObjectsUnreadable
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: critical}
            exp_annotations: {summary: "Objects have copies only on nodes that are away. Bring those back. Run: placerctl status"}
      - {alertname: PlacerEtcdRefused, eval_time: 5m, exp_alerts: []}
      - alertname: PlacerEtcdRefused
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, instance: a, severity: critical}
            exp_annotations: {summary: "a refuses its etcd, and takes no calls. Its /readyz says why."}
      - {alertname: PlacerEtcdUnreachable, eval_time: 6m, exp_alerts: []}
      - alertname: PlacerEtcdUnreachable
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, instance: a, severity: critical}
            exp_annotations: {summary: "a gets no answer from etcd, so it cannot write."}
      - {alertname: PlacerEtcdFull, eval_time: 6m, exp_alerts: []}
      - alertname: PlacerEtcdFull
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: critical}
            exp_annotations: {summary: "etcd takes no new records. Run: placerctl status"}
      - {alertname: PlacerNotReady, eval_time: 14m, exp_alerts: []}
      - alertname: PlacerNotReady
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, instance: a, severity: warning}
            exp_annotations: {summary: "a has not joined its cluster. Its /readyz says why."}
      - {alertname: PlacerNodeSick, eval_time: 9m, exp_alerts: []}
      - alertname: PlacerNodeSick
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, node: n1, severity: warning}
            exp_annotations: {summary: "Node n1 is sick. Its /readyz says why, and so does: placerctl status"}
      - {alertname: PlacerNodeNotAnswering, eval_time: 9m, exp_alerts: []}
      - alertname: PlacerNodeNotAnswering
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, node: n1, severity: warning}
            exp_annotations: {summary: "Node n1 does not answer. Run: placerctl status"}
      - {alertname: PlacerEtcdMemberDown, eval_time: 14m, exp_alerts: []}
      - alertname: PlacerEtcdMemberDown
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: warning}
            exp_annotations: {summary: "A member of etcd does not answer. Writes stop when half are gone."}
      - {alertname: PlacerEtcdFillingUp, eval_time: 19m, exp_alerts: []}
      - alertname: PlacerEtcdFillingUp
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: warning}
            exp_annotations: {summary: "etcd is filling up. Run: placerctl status"}
      - {alertname: PlacerDiskFull, eval_time: 9m, exp_alerts: []}
      - alertname: PlacerDiskFull
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, node: n1, severity: warning}
            exp_annotations: {summary: "The disk of node n1 is full. Free space on it, delete objects, or add a node."}
      - {alertname: PlacerNodeNearlyFull, eval_time: 19m, exp_alerts: []}
      - alertname: PlacerNodeNearlyFull
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, node: n1, severity: warning}
            exp_annotations: {summary: "Node n1 is nearly full. Add a node, raise its capacity, or delete objects."}
      - {alertname: PlacerRebalanceBlocked, eval_time: 19m, exp_alerts: []}
      - alertname: PlacerRebalanceBlocked
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, kind: no-mover, severity: warning}
            exp_annotations: {summary: "A repair or a drain is blocked (no-mover). Run: placerctl status"}
      - {alertname: PlacerTasksFailing, eval_time: 19m, exp_alerts: []}
      - alertname: PlacerTasksFailing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: warning}
            exp_annotations: {summary: "Copies or drops keep failing. Run: placerctl rebalance status"}
      - {alertname: PlacerCopiesMissing, eval_time: 34m, exp_alerts: []}
      - alertname: PlacerCopiesMissing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: warning}
            exp_annotations: {summary: "Objects are short of copies. Run: placerctl rebalance status"}
      - {alertname: PlacerCritical, eval_time: 6m, exp_alerts: []}
      - alertname: PlacerCritical
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, kind: a-later-kind, severity: critical}
            exp_annotations: {summary: "The cluster has the condition a-later-kind. Run: placerctl status"}
      - {alertname: PlacerNeedsAttention, eval_time: 34m, exp_alerts: []}
      - alertname: PlacerNeedsAttention
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, kind: paused, severity: warning}
            exp_annotations: {summary: "The cluster has the condition paused. Run: placerctl status"}

  - name: a node never joins, so nobody coordinates
    interval: 1m
    input_series:
      - {series: 'placer_ready{job="p", cluster="c", instance="a"}', values: 0x20}
    alert_rule_test:
      - alertname: PlacerClusterFiguresMissing
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: warning}
            exp_annotations: {summary: "No node reports current figures for the cluster, so most alerts are blind. Scrape every node."}

  - name: an alert outlives a change of coordinator
    interval: 1m
    input_series:
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="node-silent", severity="warning", node="n3"}', values: _x10 1x2 stale}
      - {series: 'placer_condition{job="p", cluster="c", instance="b", kind="node-down", severity="warning", node="n3"}', values: _x13 1x30}
      - {series: 'placer_condition{job="p", cluster="c", instance="a", kind="objects-short", severity="warning"}', values: _x10 1x2 stale}
      - {series: 'placer_condition{job="p", cluster="c", instance="b", kind="objects-short", severity="warning"}', values: _x13 1x30}
      - {series: 'placer_ready{job="p", cluster="c", instance="a"}', values: 1x45}
      - {series: 'placer_cluster_figures_age_seconds{job="p", cluster="c", instance="a"}', values: 1x12 stale}
      - {series: 'placer_cluster_figures_age_seconds{job="p", cluster="c", instance="b"}', values: _x13 1x30}
    alert_rule_test:
      - {alertname: PlacerNodeNotAnswering, eval_time: 14m, exp_alerts: []}
      - alertname: PlacerNodeNotAnswering
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, node: n3, severity: warning}
            exp_annotations: {summary: "Node n3 does not answer. Run: placerctl status"}
      - {alertname: PlacerCopiesMissing, eval_time: 39m, exp_alerts: []}
      - alertname: PlacerCopiesMissing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: warning}
            exp_annotations: {summary: "Objects are short of copies. Run: placerctl rebalance status"}
      - {alertname: PlacerClusterFiguresMissing, eval_time: 40m, exp_alerts: []}

  - name: a node is cut off
    interval: 1m
    input_series:
      - {series: 'placer_gossip_age_seconds{job="p", cluster="c", instance="a"}', values: 1x9 61+60x9}
    alert_rule_test:
      - {alertname: PlacerGossipSilent, eval_time: 9m, exp_alerts: []}
      - alertname: PlacerGossipSilent
        eval_time: 13m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, instance: a, severity: warning}
            exp_annotations: {summary: "a hears no other node. Check its gossip port, TCP and UDP, and its keyring."}

  - name: imbalance counts once there is data
    interval: 1m
    input_series:
      - {series: 'placer_cluster_imbalance{job="p", cluster="c", instance="a"}', values: 1.5x800}
      - {series: 'placer_node_capacity_bytes{job="p", cluster="c", instance="a", node="n1"}', values: 100x800}
      - {series: 'placer_node_recorded_bytes{job="p", cluster="c", instance="a", node="n1"}', values: 1x399 60x400}
    alert_rule_test:
      - {alertname: PlacerImbalanced, eval_time: 399m, exp_alerts: []}
      - alertname: PlacerImbalanced
        eval_time: 761m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: warning}
            exp_annotations: {summary: "The fullest node is 1.5 times as full as the cluster. Run: placerctl rebalance plan"}

  - name: a backlog shrinks, is paused, and then stalls
    interval: 1m
    input_series:
      - {series: 'placer_rebalance_backlog_copies{job="p", cluster="c", instance="a"}', values: 620-1x119 500x250}
      - {series: 'placer_rebalance_paused{job="p", cluster="c", instance="a"}', values: 0x119 1x119 0x130}
    alert_rule_test:
      - {alertname: PlacerRebalanceStalled, eval_time: 119m, exp_alerts: []}
      - {alertname: PlacerRebalanceStalled, eval_time: 239m, exp_alerts: []}
      - alertname: PlacerRebalanceStalled
        eval_time: 301m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: warning}
            exp_annotations: {summary: "500 copies wait, and they get no fewer. Is a mover running?"}

  # The labels are as prometheus-operator gives them: its "service" displaces placer's.
  - name: callers' own mistakes are no fault, and the cluster's are
    interval: 1m
    input_series:
      - {series: 'placer_grpc_calls_total{job="p", cluster="c", instance="a", namespace="storage", pod="placer-0", container="placer", endpoint="http", service="placer-nodes", exported_service="placer.v1.PlacerService", api="public", method="Place", code="OK"}', values: 0+60x60}
      - {series: 'placer_grpc_calls_total{job="p", cluster="c", instance="a", namespace="storage", pod="placer-0", container="placer", endpoint="http", service="placer-nodes", exported_service="placer.v1.PlacerService", api="public", method="Place", code="InvalidArgument"}', values: 0+15x60}
      - {series: 'placer_grpc_calls_total{job="p", cluster="c", instance="a", namespace="storage", pod="placer-0", container="placer", endpoint="http", service="placer-nodes", exported_service="placer.v1.PlacerService", api="public", method="Place", code="StaleToken"}', values: 0+15x60}
      - {series: 'placer_grpc_calls_total{job="p", cluster="c", instance="a", namespace="storage", pod="placer-0", container="placer", endpoint="http", service="placer-nodes", exported_service="placer.peer.v1.Peer", api="peer", method="Apply", code="Unavailable"}', values: 0+30x60}
      - {series: 'placer_grpc_calls_total{job="p", cluster="c", instance="a", namespace="storage", pod="placer-0", container="placer", endpoint="http", service="placer-nodes", exported_service="placer.v1.PlacerService", api="public", method="Place", code="Unavailable"}', values: 0x29 0+30x30}
      - {series: 'placer_written_keys_total{job="p", cluster="c", instance="a", status="conflict"}', values: 0+60x60}
      - {series: 'placer_written_keys_total{job="p", cluster="c", instance="a", status="full"}', values: 0x29 0+60x30}
      - {series: 'placer_http_requests_total{job="p", cluster="c", instance="a", route="gateway", code="404"}', values: 0+60x60}
      - {series: 'placer_http_requests_total{job="p", cluster="c", instance="a", route="gateway", code="503"}', values: 0x29 0+60x30}
      - {series: 'placer_grpc_call_duration_seconds_bucket{job="p", cluster="c", instance="a", namespace="storage", pod="placer-0", container="placer", endpoint="http", service="placer-nodes", exported_service="placer.v1.PlacerService", api="public", method="Place", le="1"}', values: 0+60x29 1800x30}
      - {series: 'placer_grpc_call_duration_seconds_bucket{job="p", cluster="c", instance="a", namespace="storage", pod="placer-0", container="placer", endpoint="http", service="placer-nodes", exported_service="placer.v1.PlacerService", api="public", method="Place", le="2.5"}', values: 0+60x60}
      - {series: 'placer_grpc_call_duration_seconds_bucket{job="p", cluster="c", instance="a", namespace="storage", pod="placer-0", container="placer", endpoint="http", service="placer-nodes", exported_service="placer.v1.PlacerService", api="public", method="Place", le="+Inf"}', values: 0+60x60}
    alert_rule_test:
      - {alertname: PlacerCallsFailing, eval_time: 29m, exp_alerts: []}
      - alertname: PlacerCallsFailing
        eval_time: 50m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: critical}
            exp_annotations: {summary: "25% of gRPC calls fail."}
      - {alertname: PlacerWritesRefused, eval_time: 29m, exp_alerts: []}
      - alertname: PlacerWritesRefused
        eval_time: 50m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, status: full, severity: critical}
            exp_annotations: {summary: "Keys are refused as full: too few nodes can take them."}
      - {alertname: PlacerRequestsFailing, eval_time: 29m, exp_alerts: []}
      - alertname: PlacerRequestsFailing
        eval_time: 50m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, route: gateway, severity: critical}
            exp_annotations: {summary: "50% of HTTP requests for gateway fail."}
      - {alertname: PlacerCallsSlow, eval_time: 29m, exp_alerts: []}
      - alertname: PlacerCallsSlow
        eval_time: 50m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: warning}
            exp_annotations: {summary: "One directory call in a hundred takes over a second. Look at etcd's disk."}

  - name: a namespace nears its quota and reaches it, while the coordinator changes
    interval: 1m
    input_series:
      - {series: 'placer_namespace_quota_used_ratio{job="p", cluster="c", instance="a", name="photos"}', values: 0.5x9 0.95x9 stale}
      - {series: 'placer_namespace_quota_used_ratio{job="p", cluster="c", instance="b", name="photos"}', values: _x20 0.95x9 1x40}
      - {series: 'placer_namespace_quota_used_ratio{job="p", cluster="c", instance="b", name="logs"}', values: 0.89x70}
      - {series: 'placer_condition{job="p", cluster="c", instance="b", kind="namespace-full", severity="warning"}', values: _x30 1x40}
      - {series: 'placer_written_keys_total{job="p", cluster="c", instance="a", status="over_quota"}', values: 0+60x70}
      - {series: 'placer_http_requests_total{job="p", cluster="c", instance="a", route="gateway", code="507"}', values: 0+60x70}
    alert_rule_test:
      - alertname: PlacerRequestsFailing
        eval_time: 26m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, route: gateway, severity: critical}
            exp_annotations: {summary: "100% of HTTP requests for gateway fail."}
      - {alertname: PlacerRequestsFailing, eval_time: 60m, exp_alerts: []}
      - {alertname: PlacerWritesRefused, eval_time: 60m, exp_alerts: []}
      - {alertname: PlacerNamespaceNearQuota, eval_time: 24m, exp_alerts: []}
      - alertname: PlacerNamespaceNearQuota
        eval_time: 26m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, name: photos, severity: warning}
            exp_annotations: {summary: "Namespace photos has used 95% of its quota. Delete objects, or raise the quota."}
      - {alertname: PlacerNamespaceFull, eval_time: 34m, exp_alerts: []}
      - alertname: PlacerNamespaceFull
        eval_time: 36m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: warning}
            exp_annotations: {summary: "A namespace is at its quota, so its writes are refused. Run: placerctl status"}
      - {alertname: PlacerNeedsAttention, eval_time: 69m, exp_alerts: []}
