# Models in production stay cached, and keep loading while the store is down.
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: models
spec:
  origin:
    endpoint: http://s3.storage:8333
    buckets: [models]
    credentials: {secretName: s3-keys}
  dedicated:
    replicas: 3
    memory: 2Gi
    disk: {size: 200Gi}
  rules:
    - {bucket: models, prefix: prod/, keep: Pinned, staleIfError: 1h, listings: 10m}
    - {bucket: models, prefix: experiments/, quota: 100Gi}
  preload:
    - {bucket: models, prefix: prod/}
