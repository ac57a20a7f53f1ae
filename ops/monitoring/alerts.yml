# Prometheus rules for one cluster, scraped as the job "hayloft".
# docs/guides/when-something-breaks.md says what to do about each.
groups:
  - name: hayloft
    rules:
      - alert: HayloftUnreachable
        expr: up{job="hayloft"} == 0
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} does not answer" }
      - alert: HayloftCritical
        expr: max(hayloft_health) == 2
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "Photos or writes are at risk" }
      - alert: HayloftNotHealing
        expr: max(hayloft_volumes_incomplete) > 0
        for: 1h
        labels: { severity: warning }
        annotations: { summary: "{{ $value }} volumes still lack a replica" }
      - alert: HayloftStoreDown
        expr: max(hayloft_stores{state="down"}) > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $value }} Stores are down" }
      - alert: HayloftNoPlanner
        expr: max(hayloft_directory_planning) == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "No Directory plans, so nothing is healed" }
      - alert: HayloftUploadsRefused
        expr: max(hayloft_volumes_taking_uploads) == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "No volume takes uploads" }
      - alert: HayloftDiskFailed
        expr: hayloft_store_disk_failed == 1
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.disk }} on {{ $labels.instance }} has failed" }
      - alert: HayloftDiskFilling
        expr: hayloft_store_disk_free_bytes / hayloft_store_disk_size_bytes < 0.1
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.disk }} on {{ $labels.instance }} is over 90% full" }
      - alert: HayloftDamage
        expr: hayloft_store_damaged_needles + hayloft_store_damaged_segments > 0
        for: 15m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} has damage that is not being repaired" }
      - alert: HayloftStripeAtRisk
        expr: hayloft_stripes_without_margin > 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "Some stripes can take no further loss" }
      - alert: HayloftJobFailing
        expr: (hayloft_directory_failing_jobs > 0) or (hayloft_store_failing_jobs > 0) or (hayloft_cache_failing_jobs > 0)
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "A background job on {{ $labels.instance }} keeps failing" }
      - alert: HayloftErrors
        expr: >-
          sum(rate(hayloft_http_requests_total{listener="public", kind!="other", status="5xx"}[5m]))
          / sum(rate(hayloft_http_requests_total{listener="public", kind!="other"}[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "Over 1% of requests fail" }
      - alert: HayloftSlowReads
        expr: >-
          histogram_quantile(0.99, sum by (le)
          (rate(hayloft_http_request_duration_seconds_bucket{listener="public", kind="read"}[5m]))) > 0.5
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "1% of reads take over half a second" }
