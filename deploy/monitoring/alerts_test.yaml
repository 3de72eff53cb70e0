# promtool test rules alerts_test.yaml
# Each alert is seen both quiet and firing. Samples are a minute apart.
rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
  - name: etcd goes away, and a wrong one comes back
    interval: 1m
    input_series:
      - {series: 'placer_etcd_up{job="p", cluster="c", instance="a"}', values: 1x4 0x40}
      - {series: 'placer_etcd_refused{job="p", cluster="c", instance="a"}', values: 0x19 1x25}
      - {series: 'placer_ready{job="p", cluster="c", instance="a"}', values: 1x19 0x25}
    alert_rule_test:
      - {alertname: PlacerEtcdUnreachable, eval_time: 6m, exp_alerts: []}
      - alertname: PlacerEtcdUnreachable
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, instance: a, severity: critical}
            exp_annotations: {summary: "a gets no answer from etcd, so it cannot write."}
      - {alertname: PlacerEtcdRefused, eval_time: 8m, exp_alerts: []}
      - alertname: PlacerEtcdRefused
        eval_time: 22m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, instance: a, severity: critical}
            exp_annotations: {summary: "a refuses its etcd, and takes no calls. Its /readyz says why."}
      - {alertname: PlacerEtcdUnreachable, eval_time: 22m, exp_alerts: []}
      - {alertname: PlacerNotReady, eval_time: 40m, exp_alerts: []}

  - name: a node never joins, so nobody coordinates
    interval: 1m
    input_series:
      - {series: 'placer_ready{job="p", cluster="c", instance="a"}', values: 0x20}
      - {series: 'placer_etcd_refused{job="p", cluster="c", instance="a"}', values: 0x20}
    alert_rule_test:
      - {alertname: PlacerNotReady, eval_time: 9m, exp_alerts: []}
      - alertname: PlacerNotReady
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, instance: a, severity: warning}
            exp_annotations: {summary: "a has not joined its cluster. Its /readyz says why."}
      - alertname: PlacerClusterFiguresMissing
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: warning}
            exp_annotations: {summary: "No node reports current figures for the cluster, so most alerts are blind. Scrape every node."}

  - name: etcd loses a member, and fills up
    interval: 1m
    input_series:
      - {series: 'placer_etcd_members{job="p", cluster="c", instance="a"}', values: 3x60}
      - {series: 'placer_etcd_answering_members{job="p", cluster="c", instance="a"}', values: 3x19 2x40}
      - {series: 'placer_etcd_quota_bytes{job="p", cluster="c", instance="a"}', values: 1000x60}
      - {series: 'placer_etcd_headroom_bytes{job="p", cluster="c", instance="a"}', values: 160x19 140x19 0x20}
    alert_rule_test:
      - {alertname: PlacerEtcdMemberDown, eval_time: 19m, exp_alerts: []}
      - alertname: PlacerEtcdMemberDown
        eval_time: 31m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: warning}
            exp_annotations: {summary: "1 of etcd's members do not answer. Writes stop when half are gone."}
      - {alertname: PlacerEtcdFillingUp, eval_time: 19m, exp_alerts: []}
      - alertname: PlacerEtcdFillingUp
        eval_time: 36m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: warning}
            exp_annotations: {summary: "etcd is filling up. Delete objects, compact its history, or raise its quota."}
      - {alertname: PlacerEtcdFull, eval_time: 39m, exp_alerts: []}
      - alertname: PlacerEtcdFull
        eval_time: 43m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: critical}
            exp_annotations: {summary: "etcd takes no new records. Delete objects, compact its history, or raise its quota."}

  - name: an alert outlives a change of coordinator
    interval: 1m
    input_series:
      - {series: 'placer_node_alive{job="p", cluster="c", instance="a", node="n3"}', values: 1x9 0x2 stale}
      - {series: 'placer_node_alive{job="p", cluster="c", instance="b", node="n3"}', values: _x13 0x30}
      - {series: 'placer_cluster_missing_copies{job="p", cluster="c", instance="a"}', values: 0x9 7x2 stale}
      - {series: 'placer_cluster_missing_copies{job="p", cluster="c", instance="b"}', values: _x13 7x30}
      - {series: 'placer_ready{job="p", cluster="c", instance="a"}', values: 1x45}
      - {series: 'placer_cluster_figures_age_seconds{job="p", cluster="c", instance="a"}', values: 1x12 stale}
      - {series: 'placer_cluster_figures_age_seconds{job="p", cluster="c", instance="b"}', values: _x13 1x30}
    alert_rule_test:
      - {alertname: PlacerNodeNotAnswering, eval_time: 14m, exp_alerts: []}
      - alertname: PlacerNodeNotAnswering
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, node: n3, severity: warning}
            exp_annotations: {summary: "Node n3 does not answer, or has lost its disk."}
      - {alertname: PlacerCopiesMissing, eval_time: 39m, exp_alerts: []}
      - alertname: PlacerCopiesMissing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: warning}
            exp_annotations: {summary: "At least 7 copies are missing. Run: placerctl rebalance status"}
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

  - name: imbalance counts once there is data, and foreign bytes fill a node
    interval: 1m
    input_series:
      - {series: 'placer_cluster_imbalance{job="p", cluster="c", instance="a"}', values: 1.5x800}
      - {series: 'placer_node_capacity_bytes{job="p", cluster="c", instance="a", node="n1"}', values: 100x800}
      - {series: 'placer_node_recorded_bytes{job="p", cluster="c", instance="a", node="n1"}', values: 1x399 60x400}
      - {series: 'placer_node_foreign_bytes{job="p", cluster="c", instance="a", node="n1"}', values: 0x499 35x300}
    alert_rule_test:
      - {alertname: PlacerImbalanced, eval_time: 399m, exp_alerts: []}
      - alertname: PlacerImbalanced
        eval_time: 761m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: warning}
            exp_annotations: {summary: "The fullest node is 1.5 times as full as the cluster. Run: placerctl rebalance plan"}
      - {alertname: PlacerNodeNearlyFull, eval_time: 499m, exp_alerts: []}
      - alertname: PlacerNodeNearlyFull
        eval_time: 516m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, node: n1, severity: warning}
            exp_annotations: {summary: "Node n1 is 95% full."}

  - name: objects are lost, and then too many nodes are away
    interval: 1m
    input_series:
      - {series: 'placer_rebalance_blocked_objects{job="p", cluster="c", instance="a", kind="lost"}', values: _x5 2x60}
      - {series: 'placer_rebalance_blocked_objects{job="p", cluster="c", instance="a", kind="too-many-down"}', values: _x30 0x30}
    alert_rule_test:
      - {alertname: PlacerObjectsLost, eval_time: 4m, exp_alerts: []}
      - alertname: PlacerObjectsLost
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: critical}
            exp_annotations: {summary: "2 objects have no copy left. Run: placerctl ls --all-namespaces --state lost"}
      - {alertname: PlacerRebalanceBlocked, eval_time: 29m, exp_alerts: []}
      - alertname: PlacerRebalanceBlocked
        eval_time: 46m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, kind: too-many-down, severity: warning}
            exp_annotations: {summary: "A repair or a drain is blocked (too-many-down). Run: placerctl rebalance status"}

  - name: a backlog shrinks, is paused, and then stalls on failing tasks
    interval: 1m
    input_series:
      - {series: 'placer_rebalance_backlog_copies{job="p", cluster="c", instance="a"}', values: 620-1x119 500x250}
      - {series: 'placer_rebalance_paused{job="p", cluster="c", instance="a"}', values: 0x119 1x119 0x130}
      - {series: 'placer_rebalance_failing_tasks{job="p", cluster="c", instance="a"}', values: 0x9 3x4 0x224 3x130}
    alert_rule_test:
      - {alertname: PlacerRebalanceStalled, eval_time: 119m, exp_alerts: []}
      - {alertname: PlacerRebalanceStalled, eval_time: 239m, exp_alerts: []}
      - alertname: PlacerRebalanceStalled
        eval_time: 301m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: warning}
            exp_annotations: {summary: "500 copies wait, and they get no fewer. Is a mover running?"}
      - {alertname: PlacerTasksFailing, eval_time: 14m, exp_alerts: []}
      - alertname: PlacerTasksFailing
        eval_time: 256m
        exp_alerts:
          - exp_labels: {job: p, cluster: c, severity: warning}
            exp_annotations: {summary: "3 copies or drops keep failing. Run: placerctl rebalance status"}

  - name: callers' own mistakes are no fault, and the cluster's are
    interval: 1m
    input_series:
      - {series: 'placer_grpc_calls_total{job="p", cluster="c", instance="a", service="placer.v1.PlacerService", method="Place", code="OK"}', values: 0+60x60}
      - {series: 'placer_grpc_calls_total{job="p", cluster="c", instance="a", service="placer.v1.PlacerService", method="Place", code="InvalidArgument"}', values: 0+30x60}
      - {series: 'placer_grpc_calls_total{job="p", cluster="c", instance="a", service="placer.v1.PlacerService", method="Place", code="Unavailable"}', values: 0x29 0+30x30}
      - {series: 'placer_written_keys_total{job="p", cluster="c", instance="a", status="conflict"}', values: 0+60x60}
      - {series: 'placer_written_keys_total{job="p", cluster="c", instance="a", status="full"}', values: 0x29 0+60x30}
      - {series: 'placer_http_requests_total{job="p", cluster="c", instance="a", route="gateway", code="404"}', values: 0+60x60}
      - {series: 'placer_http_requests_total{job="p", cluster="c", instance="a", route="gateway", code="503"}', values: 0x29 0+60x30}
      - {series: 'placer_grpc_call_duration_seconds_bucket{job="p", cluster="c", instance="a", service="placer.v1.PlacerService", method="Place", le="1"}', values: 0+60x29 1800x30}
      - {series: 'placer_grpc_call_duration_seconds_bucket{job="p", cluster="c", instance="a", service="placer.v1.PlacerService", method="Place", le="2.5"}', values: 0+60x60}
      - {series: 'placer_grpc_call_duration_seconds_bucket{job="p", cluster="c", instance="a", service="placer.v1.PlacerService", method="Place", le="+Inf"}', values: 0+60x60}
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
