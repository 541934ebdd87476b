# PAFS: one copy of each block, in partitions that follow their working sets, with delayed writes
# under parity. Parity needs pods on three nodes.
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: pafs
spec:
  origin:
    endpoint: http://s3.storage:8333
    buckets: [training]
    credentials: {secretName: s3-keys}
  coherence: SingleCopy
  placement: PgLru
  repartition: LazyLimited
  faultTolerance: C
  tuning:
    syncInterval: 30s
  sidecar:
    placeholderCredentials: true
