# Run with `promtool test rules dashboards/alerts.test.yaml`. Each check lists every alert that
# fires at that time, so it also shows that the others stay quiet.
rule_files: [alerts.yaml]
evaluation_interval: 1m

tests:
  - name: a failover is quiet, and no leader at all is not
    interval: 1m
    input_series:
      - series: 'coopcache_operator_leader{pod="first"}'
        values: 1x4 0x30
      - series: 'coopcache_operator_leader{pod="second"}'
        values: 0x6 1x12 stale
    promql_expr_test:
      - expr: &firing count without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 7m
        exp_samples: []
      - {expr: *firing, eval_time: 24m, exp_samples: []}
      - expr: *firing
        eval_time: 26m
        exp_samples:
          - {labels: '{alertname="CoopcacheOperatorHasNoLeader", severity="critical"}', value: 1}

  - name: a lost write fires at once, and clears after an hour
    interval: 1m
    input_series:
      - &leader {series: coopcache_operator_leader, values: 1x150}
      - series: 'coopcache_lost_writes_total{namespace="ml", cache="data", pod="a"}'
        values: 0x69 1x70
    promql_expr_test:
      - {expr: *firing, eval_time: 69m, exp_samples: []}
      - expr: *firing
        eval_time: 70m
        exp_samples:
          - {labels: '{alertname="CoopcacheWritesLost", severity="critical", namespace="ml", cache="data"}', value: 1}
      - expr: *firing
        eval_time: 125m
        exp_samples:
          - {labels: '{alertname="CoopcacheWritesLost", severity="critical", namespace="ml", cache="data"}', value: 1}
      - {expr: *firing, eval_time: 135m, exp_samples: []}

  - name: a write lost before the member's first scrape fires too, even once the member is gone
    interval: 1m
    input_series:
      - *leader
      - series: 'coopcache_lost_writes_total{namespace="ml", cache="data", pod="a"}'
        values: _x9 2 2 stale
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="CoopcacheWritesLost", severity="critical", namespace="ml", cache="data"}', value: 1}
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="CoopcacheWritesLost", severity="critical", namespace="ml", cache="data"}', value: 1}
      - {expr: *firing, eval_time: 75m, exp_samples: []}

  - name: one refused flush is quiet, and a run of them is not
    interval: 1m
    input_series:
      - *leader
      - series: 'coopcache_flushes_total{namespace="ml", cache="data", pod="a", result="refused"}'
        values: 0 1x18 1+4x15
      - series: 'coopcache_flushes_total{namespace="ml", cache="data", pod="a", result="flushed"}'
        values: 0+50x35
    promql_expr_test:
      - {expr: *firing, eval_time: 6m, exp_samples: []}
      - {expr: *firing, eval_time: 19m, exp_samples: []}
      - expr: *firing
        eval_time: 27m
        exp_samples:
          - {labels: '{alertname="CoopcacheFlushesRefused", severity="critical", namespace="ml", cache="data"}', value: 1}

  - name: dirty data is old only once it is well past the sync interval
    interval: 1m
    input_series:
      - *leader
      - series: 'coopcache_dirty_oldest_age_seconds{namespace="ml", cache="data", pod="a"}'
        values: 0+60x80
      - series: 'coopcache_sync_interval_seconds{namespace="ml", cache="data", pod="a"}'
        values: 3600x80
    promql_expr_test:
      - {expr: *firing, eval_time: 65m, exp_samples: []}
      - expr: *firing
        eval_time: 72m
        exp_samples:
          - {labels: '{alertname="CoopcacheDirtyDataOld", severity="critical", namespace="ml", cache="data"}', value: 1}

  - name: a few 503s are quiet, and one in ten is not
    interval: 1m
    input_series:
      - *leader
      - series: 'coopcache_s3_requests_total{namespace="ml", cache="data", pod="a", operation="put"}'
        values: 0+1000x40
      - series: 'coopcache_s3_refusals_total{namespace="ml", cache="data", pod="a", code="SlowDown"}'
        values: 0+5x20 200+100x19
      - series: 'coopcache_s3_refusals_total{namespace="ml", cache="data", pod="a", code="AccessDenied"}'
        values: 0+500x40
    promql_expr_test:
      - {expr: *firing, eval_time: 20m, exp_samples: []}
      - expr: *firing
        eval_time: 35m
        exp_samples:
          - {labels: '{alertname="CoopcacheRequestsRefused", severity="critical", namespace="ml", cache="data"}', value: 1}

  - name: a few origin errors are quiet, and one in five is not
    interval: 1m
    input_series:
      - *leader
      - series: 'coopcache_origin_requests_total{namespace="ml", cache="data", pod="a", by="cache"}'
        values: 0+100x40
      - series: 'coopcache_origin_errors_total{namespace="ml", cache="data", pod="a", cause="server"}'
        values: 0+1x20 40+20x19
    promql_expr_test:
      - {expr: *firing, eval_time: 20m, exp_samples: []}
      - expr: *firing
        eval_time: 35m
        exp_samples:
          - {labels: '{alertname="CoopcacheOriginErrors", severity="warning", namespace="ml", cache="data"}', value: 1}

  - name: missing credentials are origin errors, though no request is sent
    interval: 1m
    input_series:
      - *leader
      - series: 'coopcache_origin_requests_total{namespace="ml", cache="data", pod="a", by="cache"}'
        values: 0x20
      - series: 'coopcache_origin_errors_total{namespace="ml", cache="data", pod="a", cause="credentials"}'
        values: 0+5x20
    alert_rule_test:
      - eval_time: 15m
        alertname: CoopcacheOriginErrors
        exp_alerts:
          - exp_labels: {severity: warning, namespace: ml, cache: data}
            exp_annotations:
              summary: 100% of requests from ml/data to its origin fail.
              action: Read the cache's OriginReachable condition, then check the origin, the route to it and the credentials.

  - name: one member of three loses its lease, and later a second
    interval: 1m
    input_series:
      - *leader
      - series: 'coopcache_state{namespace="ml", cache="data", pod="a", state="no_lease"}'
        values: 1x30
      - series: 'coopcache_ready{namespace="ml", cache="data", pod="a"}'
        values: 0x30
      - series: 'coopcache_state{namespace="ml", cache="data", pod="b", state="joining"}'
        values: 0x19 1x10
      - series: 'coopcache_ready{namespace="ml", cache="data", pod="b"}'
        values: 1x19 0x10
      - series: 'coopcache_ready{namespace="ml", cache="data", pod="c"}'
        values: 1x30
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 19m
        exp_samples:
          - {labels: '{alertname="CoopcacheMemberHasNoLease", severity="warning", namespace="ml", cache="data", pod="a"}', value: 1}
      - expr: *firing
        eval_time: 26m
        exp_samples:
          - {labels: '{alertname="CoopcacheMemberHasNoLease", severity="warning", namespace="ml", cache="data", pod="a"}', value: 1}
          - {labels: '{alertname="CoopcacheRingDown", severity="critical", namespace="ml", cache="data"}', value: 1}

  - name: members that are leaving, or whose cache was deleted, need no lease or certificate
    interval: 1m
    input_series:
      - *leader
      - series: 'coopcache_state{namespace="ml", cache="data", pod="a", state="leaving"}'
        values: 1x20
      - series: 'coopcache_ready{namespace="ml", cache="data", pod="a"}'
        values: 0x20
      - series: 'coopcache_state{namespace="ml", cache="data", pod="b", state="disbanded"}'
        values: 1x20
      - series: 'coopcache_ready{namespace="ml", cache="data", pod="b"}'
        values: 0x20
      - series: 'coopcache_certificate_age_seconds{namespace="ml", cache="data", pod="b"}'
        values: 90000+60x20
    promql_expr_test:
      - {expr: *firing, eval_time: 20m, exp_samples: []}

  - name: a certificate that has not been renewed for half a day
    interval: 1m
    input_series:
      - *leader
      - series: 'coopcache_certificate_age_seconds{namespace="ml", cache="data", pod="a"}'
        values: 42600+60x30
      - series: 'coopcache_state{namespace="ml", cache="data", pod="a", state="disbanded"}'
        values: 0x30
    promql_expr_test:
      - {expr: *firing, eval_time: 15m, exp_samples: []}
      - expr: *firing
        eval_time: 25m
        exp_samples:
          - {labels: '{alertname="CoopcacheCertificatesStale", severity="warning", namespace="ml", cache="data"}', value: 1}

  - name: a disk's hiccup is quiet, and one that stays bad or keeps failing is not
    interval: 1m
    input_series:
      - *leader
      - series: 'coopcache_disk_healthy{namespace="ml", cache="data", pod="hiccup"}'
        values: 1x9 0x2 1x20
      - series: 'coopcache_disk_healthy{namespace="ml", cache="data", pod="bad"}'
        values: 1x9 0x23
      - series: 'coopcache_disk_healthy{namespace="ml", cache="data", pod="flapping"}'
        values: 1x9 0x4 1 0x4 1 0x4 1 0x5
    promql_expr_test:
      - {expr: *firing, eval_time: 20m, exp_samples: []}
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="CoopcacheDiskUnhealthy", severity="warning", namespace="ml", cache="data", pod="bad"}', value: 1}
          - {labels: '{alertname="CoopcacheDiskUnhealthy", severity="warning", namespace="ml", cache="data", pod="flapping"}', value: 1}

  - name: one restart is quiet, and two are not
    interval: 1m
    input_series:
      - *leader
      - series: 'coopcache_process_cpu_seconds_total{namespace="ml", cache="data", pod="a"}'
        values: 1+1x9 1+1x9 1+1x9
    promql_expr_test:
      - {expr: *firing, eval_time: 19m, exp_samples: []}
      - expr: *firing
        eval_time: 21m
        exp_samples:
          - {labels: '{alertname="CoopcacheMemberRestarting", severity="warning", namespace="ml", cache="data", pod="a"}', value: 1}

  - name: a sidecar that cannot be scraped, beside another program's target
    interval: 1m
    input_series:
      - *leader
      - series: 'up{namespace="ml", cache="data", pod="a", job="coopcache-system/coopcache-members"}'
        values: 1 0x20
      - series: 'up{namespace="ml", cache="data", pod="b", job="memcached"}'
        values: 0x20
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - {labels: '{alertname="CoopcacheMemberUnreachable", severity="warning", namespace="ml", cache="data", pod="a"}', value: 1}

  - name: the operator cannot store a view
    interval: 1m
    input_series:
      - *leader
      - series: 'coopcache_coordinator_store_failures_total{namespace="ml", cache="data"}'
        values: 0 1x13 1+6x20
    promql_expr_test:
      - {expr: *firing, eval_time: 13m, exp_samples: []}
      - expr: *firing
        eval_time: 28m
        exp_samples:
          - {labels: '{alertname="CoopcacheViewsNotStored", severity="warning", namespace="ml", cache="data"}', value: 1}

  - name: a cache is not Ready, whatever its other conditions say
    interval: 1m
    input_series:
      - *leader
      - series: 'coopcache_operator_cache_condition{namespace="ml", cache="data", condition="Ready"}'
        values: 1x19 0x20
      - series: 'coopcache_operator_cache_condition{namespace="ml", cache="data", condition="Preloaded"}'
        values: 0x40
    promql_expr_test:
      - {expr: *firing, eval_time: 30m, exp_samples: []}
      - expr: *firing
        eval_time: 36m
        exp_samples:
          - {labels: '{alertname="CoopcacheNotReady", severity="warning", namespace="ml", cache="data"}', value: 1}

  - name: a cache with only a hub is quiet through one failure, and not through lasting throttling
    interval: 1m
    input_series:
      - *leader
      - {series: 'coopcache_origin_requests_total{namespace="ml", cache="hub", pod="a"}', values: 0x60}
      - {series: 'coopcache_origin_errors_total{namespace="ml", cache="hub", pod="a"}', values: 0x60}
      - series: 'coopcache_hub_upstream_requests_total{namespace="ml", cache="hub", pod="a", host="hub"}'
        values: 0+1x60
      - series: 'coopcache_hub_failures_total{namespace="ml", cache="hub", pod="a", cause="throttled"}'
        values: 0x4 1x24 2+1x30
    promql_expr_test:
      - {expr: *firing, eval_time: 21m, exp_samples: []}
      - {expr: *firing, eval_time: 44m, exp_samples: []}
      - expr: *firing
        eval_time: 47m
        exp_samples:
          - {labels: '{alertname="CoopcacheHubErrors", severity="warning", namespace="ml", cache="hub"}', value: 1}

  - name: a file that fails its hash fires, even before the member's first scrape
    interval: 1m
    input_series:
      - *leader
      - series: 'coopcache_hub_hash_checks_total{namespace="ml", cache="hub", pod="a", result="matched"}'
        values: 0+1x90
      - series: 'coopcache_hub_hash_checks_total{namespace="ml", cache="hub", pod="b", result="mismatched"}'
        values: _x9 1x80
    promql_expr_test:
      - {expr: *firing, eval_time: 8m, exp_samples: []}
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="CoopcacheHubFileCorrupt", severity="warning", namespace="ml", cache="hub"}', value: 1}
      - {expr: *firing, eval_time: 75m, exp_samples: []}
