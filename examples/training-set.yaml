# Many small images, which every worker lists at its start and then reads in epochs.
# See docs/recipes.md. The Job needs Kubernetes 1.29 or later in order to complete.
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: images
spec:
  origin:
    endpoint: http://s3.storage:8333 # omit for AWS
    region: us-east-1
    buckets: [training]
    credentials: {secretName: s3-keys}
  memory: 2Gi # cached listings take a quarter of it at most, at about 300 bytes a key
  disk: {size: 50Gi}
  rules:
    - {bucket: training, prefix: images/, revalidateAfter: Never, listings: 10m}
    - {bucket: training, prefix: checkpoints/, quota: 20Gi} # so that they cannot push the images out
  sidecar:
    placeholderCredentials: true
---
apiVersion: batch/v1
kind: Job
metadata:
  name: train
spec:
  completionMode: Indexed # sets JOB_COMPLETION_INDEX
  completions: 3
  parallelism: 3
  template:
    metadata:
      labels:
        coopcache.io/cache: images
    spec:
      restartPolicy: Never
      containers:
        - name: app
          image: python:3.11.13-slim-bookworm
          command:
            - sh
            - -ec
            - |
              python -m pip install --quiet boto3==1.45.8
              exec python -u -c "$0"
          args:
            - |
              import os, random, zlib
              import boto3

              s3 = boto3.client("s3")
              rank, workers = int(os.environ["JOB_COMPLETION_INDEX"]), 3
              pages = s3.get_paginator("list_objects_v2").paginate(Bucket="training", Prefix="images/")
              keys = [entry["Key"] for page in pages for entry in page["Contents"]]
              for epoch in range(2):
                  random.Random(epoch).shuffle(keys)
                  checksum = hits = 0
                  for key in keys[rank::workers]:
                      answer = s3.get_object(Bucket="training", Key=key)
                      checksum += zlib.crc32(answer["Body"].read())  # your training step
                      hits += answer["ResponseMetadata"]["HTTPHeaders"]["x-coopcache"] in ("local", "remote")
                  print(f"epoch {epoch}: checksum {checksum}, {hits} of {len(keys[rank::workers])} cached")
          env:
            - {name: HOME, value: /tmp} # pip installs there
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            runAsNonRoot: true
            runAsUser: 65532
            seccompProfile: {type: RuntimeDefault}
