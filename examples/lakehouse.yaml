# Delta tables. Data files never change, and the log keeps the origin's revalidateAfter.
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: lake
spec:
  origin:
    region: us-east-1
    buckets: [lake]
    revalidateAfter: 5s # how soon a commit by a writer outside the cache shows
  memory: 1Gi
  zones: Separate # a scan reads no bytes from another zone
  rules: # the first match wins
    - {bucket: lake, prefix: tmp/, keep: Never} # spills are read once
    - {bucket: lake, prefix: events/_delta_log/} # its checkpoints are Parquet too, and may be rewritten
    - {bucket: lake, prefix: events/, suffix: .parquet, revalidateAfter: Never}
