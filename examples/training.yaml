# Immutable training data on AWS, kept warm between Jobs by two dedicated members.
# The service account `training` has an IAM role, through IRSA or EKS Pod Identity.
# The Job needs Kubernetes 1.29 or later in order to complete.
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: shards
spec:
  origin:
    region: us-east-1
    buckets: [training]
    revalidateAfter: Never
  memory: 64Mi
  dedicated:
    replicas: 2
    memory: 4Gi
    serviceAccountName: training
  preload:
    - {bucket: training, prefix: shards/}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: epoch
spec:
  template:
    metadata:
      labels:
        coopcache.io/cache: shards
      annotations:
        coopcache.io/role: client # uses the ring, and takes no blocks with it when it ends
    spec:
      serviceAccountName: training
      restartPolicy: Never
      containers:
        - name: train
          image: amazon/aws-cli:2.22.35
          args: [s3, sync, "s3://training/shards/", /tmp/shards]
