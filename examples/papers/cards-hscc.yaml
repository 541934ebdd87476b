# Cluster-aware remote disks with home-based serverless cooperative caching, written through with
# invalidation. The paper compares it with Hash (HDC) and Isolated (a plain remote disk).
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: cards-hscc
spec:
  origin:
    endpoint: http://s3.storage:8333
    buckets: [training]
    credentials: {secretName: s3-keys}
  coherence: Invalidate
  placement: Hscc
  faultTolerance: WriteThrough
  sidecar:
    placeholderCredentials: true
