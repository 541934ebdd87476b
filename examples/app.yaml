# Three pods that share the cache in cache.yaml. The label is all that they need. Try:
#
#   kubectl exec deploy/app -c app -- curl -sS -X PUT -d hello http://127.0.0.1:17400/training/greeting
#   kubectl exec deploy/app -c app -- curl -sSi http://127.0.0.1:17400/training/greeting
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  replicas: 3
  selector:
    matchLabels: {app: app}
  template:
    metadata:
      labels:
        app: app
        coopcache.io/cache: datasets
    spec:
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: app}
      containers:
        - name: app
          image: curlimages/curl:8.11.1
          command: [sh, -c, "trap exit TERM; sleep 2147483647 & wait"]
          resources:
            requests: {cpu: 10m, memory: 16Mi}
            limits: {cpu: "1", memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            runAsNonRoot: true
            runAsUser: 65532
            seccompProfile: {type: RuntimeDefault}
