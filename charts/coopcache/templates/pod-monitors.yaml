{{- if .Values.podMonitor.enabled -}}
{{- $labels := merge (include "coopcache.labels" . | fromYaml) .Values.podMonitor.labels -}}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: coopcache-members
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- toYaml $labels | nindent 4 }}
spec:
  namespaceSelector: {any: true}
  selector:
    matchExpressions:
      - {key: coopcache.io/cache, operator: Exists}
  podMetricsEndpoints:
    - port: coopcache-admin
      interval: {{ .Values.podMonitor.interval }}
      relabelings:
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_label_coopcache_io_cache], targetLabel: cache}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "coopcache.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- toYaml $labels | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "coopcache.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: admin
      interval: {{ .Values.podMonitor.interval }}
      # Its series about a cache carry that cache's namespace.
      honorLabels: true
{{- end }}
