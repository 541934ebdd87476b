# Millions of images, which every worker lists at its start and then reads in epochs.
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: images
spec:
  origin:
    region: us-east-1
    buckets: [training]
  memory: 2Gi # cached listings take a quarter of it at most, at about 300 bytes a key
  disk: {size: 50Gi}
  rules:
    - {bucket: training, prefix: images/, revalidateAfter: Never, listings: 10m}
    - {bucket: training, prefix: checkpoints/, quota: 20Gi} # so that they cannot push the images out
