# PARFSNOW++: a copy is checked with its home on each use, masters migrate to members with room, and
# writes are delayed.
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: parfsnow
spec:
  origin:
    endpoint: http://s3.storage:8333
    buckets: [training]
    credentials: {secretName: s3-keys}
  coherence: Validate
  placement: Migrate
  faultTolerance: A
  sidecar:
    placeholderCredentials: true
