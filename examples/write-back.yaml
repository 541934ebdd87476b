# Scratch data that is rewritten often. A PUT is acknowledged from memory, survives the loss of any
# one node, and reaches the origin within ten seconds. Parity needs pods on three nodes.
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: scratch
spec:
  origin:
    endpoint: http://s3.storage:8333
    buckets: [scratch]
    credentials: {secretName: s3-keys}
  memory: 1Gi
  coherence: Ownership
  faultTolerance: C
  tuning:
    syncInterval: 10s
  sidecar:
    placeholderCredentials: true
