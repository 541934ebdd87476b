# Shards that never change, kept warm between Jobs by two dedicated members.
# See docs/recipes.md. The Job needs Kubernetes 1.29 or later in order to complete.
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: shards
spec:
  origin:
    endpoint: http://s3.storage:8333 # omit for AWS
    region: us-east-1
    buckets: [training]
    credentials: {secretName: s3-keys}
    revalidateAfter: Never
  memory: 64Mi # in each Job's pod
  dedicated:
    replicas: 2
    memory: 1Gi
  preload:
    - {bucket: training, prefix: shards/}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: scan
spec:
  template:
    metadata:
      labels:
        coopcache.io/cache: shards
      annotations:
        coopcache.io/role: client # uses the ring, and takes no blocks with it when it ends
    spec:
      restartPolicy: Never
      containers:
        - name: app
          image: curlimages/curl:8.11.1
          workingDir: /tmp
          command: [sh, -ec]
          args:
            - |
              shards=$AWS_ENDPOINT_URL_S3/training/shards
              curl -sSf -o index "$shards/index.txt"
              for name in $(cat index); do
                curl -sSf -o shard -w "$name %header{x-coopcache} " "$shards/$name"
                sha256sum <shard # your work
              done
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            runAsNonRoot: true
            runAsUser: 65532
            seccompProfile: {type: RuntimeDefault}
