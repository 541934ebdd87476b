# The cooperative cache for network-attached storage devices: a write updates the members that hold
# the key. The paper compares SeDa with NChance and NChanceDist.
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: nasd
spec:
  origin:
    endpoint: http://s3.storage:8333
    buckets: [training]
    credentials: {secretName: s3-keys}
  coherence: Update
  placement: SeDa
  faultTolerance: WriteThrough
  sidecar:
    placeholderCredentials: true
