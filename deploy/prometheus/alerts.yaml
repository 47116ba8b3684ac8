# docs/operations.md says what to do about each.
groups:
  - name: nearside
    rules:
      - alert: NearsideLowHitRate
        expr: |
          sum by (job, instance) (rate(nearside_hits_total[10m]))
            / (sum by (job, instance) (rate(nearside_hits_total[10m]))
               + sum by (job, instance) (rate(nearside_misses_total[10m])) > 10)
            < 0.5
        for: 15m
        labels: {severity: info}
        annotations:
          summary: Nearside on {{ $labels.instance }} answers under half of its reads.

      - alert: NearsideSlowUpstream
        expr: |
          histogram_quantile(0.99,
            sum by (job, instance, node, le) (rate(nearside_upstream_duration_seconds_bucket[5m])))
            > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The p99 from {{ $labels.instance }} to Redis at {{ $labels.node }} is over 100 ms.

      - alert: NearsideBreakerOpen
        expr: nearside_breaker_open == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Nearside on {{ $labels.instance }} cannot reach Redis at {{ $labels.node }}.

      - alert: NearsideServingStale
        expr: rate(nearside_stale_replies_total[2m]) > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: Nearside on {{ $labels.instance }} is serving stale replies.

      - alert: NearsideInvalidationsLost
        expr: |
          increase(nearside_region_unsent_total[5m]) + increase(nearside_region_skipped_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Nearside on {{ $labels.instance }} has not carried an invalidation between regions.

      - alert: NearsideWrongAnswers
        expr: nearside_verify_failing == 1
        labels: {severity: critical}
        annotations:
          summary: The cache of Nearside on {{ $labels.instance }} has differed from Redis.

      - alert: NearsideWritesStuck
        expr: nearside_write_behind_failing + nearside_writes_set_aside > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Nearside on {{ $labels.instance }} holds writes that have not reached Redis.

      - alert: NearsideDiskTierFailed
        expr: nearside_disk_failed == 1
        labels: {severity: warning}
        annotations:
          summary: A disk error has turned off the disk tier of Nearside on {{ $labels.instance }}.

      - alert: NearsideBrokerDown
        expr: nearside_broker_down == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Nearside on {{ $labels.instance }} cannot reach its broker.
