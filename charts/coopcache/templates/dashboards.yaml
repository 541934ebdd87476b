{{- if .Values.dashboards.enabled }}
{{- range $path, $_ := .Files.Glob "dashboards/*.json" }}
{{- $file := printf "coopcache-%s" (base $path | trimPrefix "coopcache-") }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ trimSuffix ".json" $file }}-dashboard
  namespace: {{ $.Values.dashboards.namespace | default $.Release.Namespace | quote }}
  labels:
    {{- merge (include "coopcache.labels" $ | fromYaml) $.Values.dashboards.labels | toYaml | nindent 4 }}
  {{- with $.Values.dashboards.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
data:
  {{ $file }}: |
    {{- $.Files.Get $path | nindent 4 }}
{{- end }}
{{- end }}
