{{/* Fixed, so that a second release fails to install: a cluster has one operator. */}}
{{- define "coopcache.name" -}}
coopcache-operator
{{- end }}

{{- define "coopcache.selector" -}}
app.kubernetes.io/name: {{ include "coopcache.name" . }}
{{- end }}

{{- define "coopcache.labels" -}}
{{ include "coopcache.selector" . }}
app.kubernetes.io/part-of: coopcache
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{- define "coopcache.clusterMetadata" -}}
name: {{ include "coopcache.name" . }}
labels:
  {{- include "coopcache.labels" . | nindent 2 }}
{{- end }}

{{/* Ends in the labels, so that a template can add its own. */}}
{{- define "coopcache.metadata" -}}
namespace: {{ .Release.Namespace | quote }}
{{ include "coopcache.clusterMetadata" . }}
{{- end }}

{{- define "coopcache.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}
