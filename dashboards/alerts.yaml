# Prometheus alerting rules. A member's series need the labels `namespace`, `cache` and `pod`.
# `critical` means that data or apps are at risk now. A `warning` can wait for working hours.
groups:
  - name: coopcache-data
    rules:
      - alert: CoopcacheWritesLost
        # A new member's whole count is taken, since `increase` misses what came before its first scrape.
        expr: |
          sum by (namespace, cache) (
            max_over_time(coopcache_lost_writes_total[1h])
            unless last_over_time(coopcache_lost_writes_total[6h] offset 1h)
            or increase(coopcache_lost_writes_total[1h])
          ) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cache }} lost acknowledged writes in the last hour."
          action: Search the sidecars' logs for "a delayed write was lost", and write those keys again.

      - alert: CoopcacheFlushesRefused
        expr: sum by (namespace, cache) (rate(coopcache_flushes_total{result="refused"}[3m])) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "The origin refuses writes that {{ $labels.namespace }}/{{ $labels.cache }} has acknowledged."
          action: Do not restart pods. Fix the permission or bucket that the cache's OriginReachable condition names.

      - alert: CoopcacheDirtyDataOld
        expr: max by (namespace, cache) (coopcache_dirty_oldest_age_seconds - coopcache_sync_interval_seconds) > 300
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "A flush in {{ $labels.namespace }}/{{ $labels.cache }} is {{ $value | humanizeDuration }} overdue."
          action: Do not restart pods. Run `coopcache flush` in a sidecar, and fix the error that it reports.

  - name: coopcache-requests
    rules:
      - alert: CoopcacheRequestsRefused
        expr: |
          sum by (namespace, cache) (rate(coopcache_s3_refusals_total{code="SlowDown"}[5m]))
          / sum by (namespace, cache) (rate(coopcache_s3_requests_total[5m])) > 0.01
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cache }} answers {{ $value | humanizePercentage }} of requests with 503."
          action: Read the cache's Ready condition. If it names a silent member, restore its node or delete its pod.

      - alert: CoopcacheOriginErrors
        # A request that finds no credentials is never sent, so the ratio could pass 1.
        expr: |
          clamp_max(
            sum by (namespace, cache) (rate(coopcache_origin_errors_total[5m]))
            / sum by (namespace, cache) (rate(coopcache_origin_requests_total[5m])), 1
          ) > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests from {{ $labels.namespace }}/{{ $labels.cache }} to its origin fail."
          action: Read the cache's OriginReachable condition, then check the origin, the route to it and the credentials.

      - alert: CoopcacheHubErrors
        # A member that is throttled waits as told and asks seldom, so the window is long.
        expr: |
          clamp_max(
            sum by (namespace, cache) (rate(coopcache_hub_failures_total[10m]))
            / sum by (namespace, cache) (rate(coopcache_hub_upstream_requests_total[10m])), 1
          ) > 0.05
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests from {{ $labels.namespace }}/{{ $labels.cache }} to its hub fail, so only cached models may load."
          action: Read the cache's OriginReachable condition. If the hub throttles, give the cache a token or raise huggingFace.revalidateAfter.

      - alert: CoopcacheHubFileCorrupt
        # Models load as a pod starts, so a new member's whole count is taken, as for lost writes.
        expr: |
          sum by (namespace, cache) (
            max_over_time(coopcache_hub_hash_checks_total{result="mismatched"}[1h])
            unless last_over_time(coopcache_hub_hash_checks_total{result="mismatched"}[6h] offset 1h)
            or increase(coopcache_hub_hash_checks_total{result="mismatched"}[1h])
          ) > 0
        labels:
          severity: warning
        annotations:
          summary: "A file from the hub of {{ $labels.namespace }}/{{ $labels.cache }} did not match its hash in the last hour."
          action: The ring has dropped it. If this recurs, check any mirror or proxy in front of the hub.

  - name: coopcache-members
    rules:
      - alert: CoopcacheRingDown
        expr: |
          sum by (namespace, cache) (coopcache_state{state=~"joining|no_lease"})
          > sum by (namespace, cache) (coopcache_ready)
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Most members of {{ $labels.namespace }}/{{ $labels.cache }} have no ring lease, and cannot write."
          action: Check that the operator is running, and that pods can reach it on port 17410.

      - alert: CoopcacheMemberHasNoLease
        expr: sum by (namespace, cache, pod) (coopcache_state{state=~"joining|no_lease"}) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The sidecar of {{ $labels.namespace }}/{{ $labels.pod }} has no ring lease, so its app cannot write."
          action: Run `coopcache status` in it, and check that it can reach the operator and the other members.

      - alert: CoopcacheMemberRestarting
        expr: sum by (namespace, cache, pod) (resets(coopcache_process_cpu_seconds_total[30m])) >= 2
        labels:
          severity: warning
        annotations:
          summary: "The sidecar of {{ $labels.namespace }}/{{ $labels.pod }} keeps restarting, and its app loses S3 each time."
          action: Run `kubectl logs --previous -c coopcache` on the pod. If it was OOMKilled, raise spec.sidecar.resources.

      - alert: CoopcacheMemberUnreachable
        expr: max by (namespace, cache, pod) (up{job=~"(.*/)?coopcache-members"}) == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The sidecar of {{ $labels.namespace }}/{{ $labels.pod }} cannot be scraped, so no other alert covers it."
          action: Check that the sidecar is running, and that Prometheus can reach its admin port.

      - alert: CoopcacheDiskUnhealthy
        # A member keeps trying its disk again, so a bad one may look well now and then.
        expr: min by (namespace, cache, pod) (avg_over_time(coopcache_disk_healthy[10m])) < 0.5
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The disk of {{ $labels.namespace }}/{{ $labels.pod }} has a problem, so more reads go to the origin."
          action: Read the cache's DisksHealthy condition for the cause, then free space on the volume or replace it.

      - alert: CoopcacheCertificatesStale
        # The members of a deleted cache have no use for theirs.
        expr: |
          max by (namespace, cache) (
            coopcache_certificate_age_seconds unless ignoring (state) coopcache_state{state="disbanded"} == 1
          ) > 12 * 3600
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "A certificate in {{ $labels.namespace }}/{{ $labels.cache }} is {{ $value | humanizeDuration }} old, and expires at 48 hours."
          action: Check that the operator is running, and look in the sidecars' logs for why it does not renew them.

  - name: coopcache-operator
    rules:
      - alert: CoopcacheOperatorHasNoLeader
        expr: absent(coopcache_operator_leader == 1)
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: No operator leads. Rings run on, but no pod can join and no lost member is replaced.
          action: Check the operator's pods and logs, and that they can reach the API server.

      - alert: CoopcacheViewsNotStored
        expr: sum by (namespace, cache) (rate(coopcache_coordinator_store_failures_total[3m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The operator cannot store the views of {{ $labels.namespace }}/{{ $labels.cache }}, so its ring cannot change."
          action: Look in the leading operator's log for the API server's error, such as a quota or a missing permission.

      - alert: CoopcacheNotReady
        expr: max by (namespace, cache) (coopcache_operator_cache_condition{condition="Ready"}) == 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The cache {{ $labels.namespace }}/{{ $labels.cache }} is not Ready."
          action: Run `kubectl describe cooperativecache` on it, and do what the Ready condition says.
