# A cache in front of one bucket. Set the endpoint and the bucket, and give it keys:
#
#   kubectl create secret generic s3-keys \
#     --from-literal=AWS_ACCESS_KEY_ID=... --from-literal=AWS_SECRET_ACCESS_KEY=...
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: datasets
spec:
  origin:
    endpoint: http://s3.storage:8333 # omit for AWS
    region: us-east-1
    buckets: [training]
    credentials: {secretName: s3-keys}
  memory: 256Mi # in each pod
  sidecar:
    placeholderCredentials: true # SDKs refuse to send without keys
