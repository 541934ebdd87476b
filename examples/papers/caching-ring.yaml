# The Caching Ring: members that hold a key form its group, and a writer becomes the key's owner and
# writes it back later. The thesis has no parity, which is level A.
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: caching-ring
spec:
  origin:
    endpoint: http://s3.storage:8333
    buckets: [training]
    credentials: {secretName: s3-keys}
  coherence: Ownership
  placement: NChanceDist
  faultTolerance: A
  sidecar:
    placeholderCredentials: true
