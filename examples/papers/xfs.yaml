# xFS, as the PAFS paper describes its rival: N-Chance forwarding, writers that own what they write,
# and no parity for what stays on the writer's node.
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: xfs
spec:
  origin:
    endpoint: http://s3.storage:8333
    buckets: [training]
    credentials: {secretName: s3-keys}
  coherence: Ownership
  placement: NChance
  faultTolerance: B
  sidecar:
    placeholderCredentials: true
