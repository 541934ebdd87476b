# A prefix as read-only files, for an app that cannot speak S3. See docs/recipes.md.
# It needs Kubernetes 1.29 or later, and a namespace whose Pod Security level is `privileged`.
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata:
  name: files
spec:
  origin:
    endpoint: http://s3.storage:8333 # omit for AWS
    region: us-east-1
    buckets: [training]
    credentials: {secretName: s3-keys}
  memory: 1Gi
  rules:
    - {bucket: training, prefix: images/, revalidateAfter: Never, listings: 10m}
  sidecar:
    placeholderCredentials: true
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: reader
spec:
  replicas: 2
  selector:
    matchLabels: {app: reader}
  template:
    metadata:
      labels:
        app: reader
        coopcache.io/cache: files
    spec:
      volumes:
        - {name: s3, emptyDir: {}}
      initContainers:
        - name: rclone
          restartPolicy: Always # starts after the cache's sidecar and before the app, and outlasts the app
          image: rclone/rclone:1.60.1
          command: [sh, -ec]
          args:
            - |
              umount -l /mnt/s3/images 2>/dev/null || true # what a crash left behind
              mkdir -p /mnt/s3/images
              exec rclone mount :s3:training/images /mnt/s3/images --read-only --allow-other \
                --s3-provider Other --s3-list-version 2 --s3-env-auth --s3-endpoint "$AWS_ENDPOINT_URL_S3" \
                --vfs-cache-mode off --dir-cache-time 5s --use-server-modtime
          startupProbe:
            exec: {command: [mountpoint, -q, /mnt/s3/images]}
            periodSeconds: 1
            failureThreshold: 60
          securityContext: {privileged: true}
          volumeMounts:
            - {name: s3, mountPath: /mnt/s3, mountPropagation: Bidirectional}
      containers:
        - name: app
          image: curlimages/curl:8.11.1
          command: [sh, -c, "trap exit TERM; sleep 2147483647 & wait"]
          volumeMounts:
            - {name: s3, mountPath: /mnt/s3, mountPropagation: HostToContainer}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            runAsNonRoot: true
            runAsUser: 65532
            seccompProfile: {type: RuntimeDefault}
