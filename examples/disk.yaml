# A dataset of a terabyte, on the volumes of three dedicated members. It outlasts their restarts.
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: datasets
spec:
  origin:
    endpoint: http://s3.storage:8333
    buckets: [training]
    credentials: {secretName: s3-keys}
  disk: {size: 20Gi} # an emptyDir in each injected pod, which adds to the pool; leave it out for none
  dedicated:
    replicas: 3
    memory: 2Gi
    disk: {size: 500Gi, storageClassName: nvme}
  preload:
    - {bucket: training, prefix: shards/}
