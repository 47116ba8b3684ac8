# For `promtool test rules`. Each alert must fire for the instance "ill" and not for "well".
rule_files: [../../deploy/prometheus/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'nearside_hits_total{job="n",instance="ill",tier="memory"}', values: 0+1000x30}
      - {series: 'nearside_misses_total{job="n",instance="ill",reason="cold"}', values: 0+2000x30}
      - {series: 'nearside_hits_total{job="n",instance="well",tier="memory"}', values: 0+1500x30}
      - {series: 'nearside_hits_total{job="n",instance="well",tier="bloom"}', values: 0+1500x30}
      - {series: 'nearside_misses_total{job="n",instance="well",reason="cold"}', values: 0+2000x30}
      - {series: 'nearside_hits_total{job="n",instance="idle",tier="memory"}', values: 0+1x30}
      - {series: 'nearside_misses_total{job="n",instance="idle",reason="cold"}', values: 0+9x30}
    alert_rule_test:
      - {eval_time: 10m, alertname: NearsideLowHitRate, exp_alerts: []}
      - eval_time: 30m
        alertname: NearsideLowHitRate
        exp_alerts:
          - exp_labels: {job: n, instance: ill, severity: info}
            exp_annotations: {summary: Nearside on ill answers under half of its reads.}

  - interval: 1m
    input_series:
      - {series: 'nearside_upstream_duration_seconds_bucket{instance="ill",node="r",le="0.1"}', values: 0+95x20}
      - {series: 'nearside_upstream_duration_seconds_bucket{instance="ill",node="r",le="1"}', values: 0+100x20}
      - {series: 'nearside_upstream_duration_seconds_bucket{instance="ill",node="r",le="+Inf"}', values: 0+100x20}
      - {series: 'nearside_upstream_duration_seconds_bucket{instance="well",node="r",le="0.1"}', values: 0+995x20}
      - {series: 'nearside_upstream_duration_seconds_bucket{instance="well",node="r",le="1"}', values: 0+1000x20}
      - {series: 'nearside_upstream_duration_seconds_bucket{instance="well",node="r",le="+Inf"}', values: 0+1000x20}
    alert_rule_test:
      - eval_time: 20m
        alertname: NearsideSlowUpstream
        exp_alerts:
          - exp_labels: {instance: ill, node: r, severity: warning}
            exp_annotations: {summary: The p99 from ill to Redis at r is over 100 ms.}

  - interval: 1m
    input_series:
      - {series: 'nearside_breaker_open{instance="ill",node="r"}', values: 0 0 0 1 1 1 0}
      - {series: 'nearside_breaker_open{instance="well",node="r"}', values: 0 1 0 1 0 1 0}
      - {series: 'nearside_stale_replies_total{instance="ill"}', values: 0+50x6}
      - {series: 'nearside_stale_replies_total{instance="well"}', values: 0 9 9 9 9 9 9}
      - {series: 'nearside_region_unsent_total{instance="ill"}', values: 0 0 0 0 1 1}
      - {series: 'nearside_region_skipped_total{instance="ill"}', values: 0+0x5}
      - {series: 'nearside_region_unsent_total{instance="well"}', values: 3+0x5}
      - {series: 'nearside_region_skipped_total{instance="well"}', values: 0+0x5}
    alert_rule_test:
      - eval_time: 5m
        alertname: NearsideBreakerOpen
        exp_alerts:
          - exp_labels: {instance: ill, node: r, severity: critical}
            exp_annotations: {summary: Nearside on ill cannot reach Redis at r.}
      - {eval_time: 6m, alertname: NearsideBreakerOpen, exp_alerts: []}
      - eval_time: 5m
        alertname: NearsideServingStale
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations: {summary: Nearside on ill is serving stale replies.}
      - eval_time: 5m
        alertname: NearsideInvalidationsLost
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations: {summary: Nearside on ill has not carried an invalidation between regions.}
  - interval: 1m
    input_series:
      - {series: 'nearside_write_behind_failing{instance="ill"}', values: 0+0x5}
      - {series: 'nearside_write_behind_failing{instance="well"}', values: 0+0x5}
      - {series: 'nearside_writes_set_aside{instance="ill"}', values: 1+0x5}
      - {series: 'nearside_writes_set_aside{instance="well"}', values: 0+0x5}
      - {series: 'nearside_verify_failing{instance="ill"}', values: 1+0x5}
      - {series: 'nearside_verify_failing{instance="well"}', values: 0+0x5}
      - {series: 'nearside_disk_failed{instance="ill"}', values: 1+0x5}
      - {series: 'nearside_disk_failed{instance="well"}', values: 0+0x5}
      - {series: 'nearside_broker_down{instance="ill"}', values: 1+0x5}
      - {series: 'nearside_broker_down{instance="well"}', values: 0+0x5}
    alert_rule_test:
      - eval_time: 5m
        alertname: NearsideWritesStuck
        exp_alerts:
          - exp_labels: {instance: ill, severity: critical}
            exp_annotations: {summary: Nearside on ill holds writes that have not reached Redis.}
      - eval_time: 5m
        alertname: NearsideWrongAnswers
        exp_alerts:
          - exp_labels: {instance: ill, severity: critical}
            exp_annotations: {summary: The cache of Nearside on ill has differed from Redis.}
      - eval_time: 5m
        alertname: NearsideDiskTierFailed
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations: {summary: A disk error has turned off the disk tier of Nearside on ill.}
      - eval_time: 5m
        alertname: NearsideBrokerDown
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations: {summary: Nearside on ill cannot reach its broker.}
