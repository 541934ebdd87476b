# One image holds the operator and the sidecar. Build it from the Dockerfile.
image:
  repository: coopcache
  # Default: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
# For the operator's pods. Sidecars are pulled with the secrets of the pods that they are in.
imagePullSecrets: []

sidecar:
  # Default: the operator's image. Pin it to upgrade the operator without the sidecars.
  image: ""
  # auto: native on Kubernetes 1.29 and later. Use container while any kubelet is older than that.
  mode: auto

# The user of the operator, and of sidecars in pods that name none. Use null on OpenShift.
runAsUser: 65532

# One leads and coordinates. All of them inject.
replicas: 2
# A filter such as info or coopcache_operator=debug.
logLevel: info
certificates:
  rotateAfter: 365d
resources:
  requests: {cpu: 50m, memory: 64Mi}
  limits: {memory: 512Mi}
priorityClassName: ""
nodeSelector: {}
tolerations: []
# Default: replicas prefer distinct nodes.
affinity: {}
podAnnotations: {}
podLabels: {}

podDisruptionBudget:
  enabled: true

networkPolicy:
  # Lets only labelled pods reach the operator's coordinator port.
  enabled: false
  # Who may scrape the operator, as NetworkPolicy peers. Default: anyone.
  metricsFrom: []
  # The API server's addresses, as ipBlock peers, since no selector matches it. Default: anyone.
  webhookFrom: []

# These two need the Prometheus Operator's definitions. Give them the labels that it selects by.
podMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}

# One ConfigMap for each Grafana dashboard, for Grafana's own sidecar to load.
dashboards:
  enabled: false
  # Default: the release's namespace.
  namespace: ""
  labels:
    grafana_dashboard: "1"
  annotations: {}
