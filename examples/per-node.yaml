# One member on each GPU node, with models on the node's own disk.
# The namespace's Pod Security level must be `privileged`, which is the only one that allows a hostPath.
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
    perNode: true
    memory: 2Gi
    disk: {size: 800Gi, hostPath: /mnt/nvme}
    nodeSelector: {pool: gpu}
    tolerations:
      - {key: nvidia.com/gpu, operator: Exists}
