{{- if .Values.networkPolicy.enabled -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "coopcache.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "coopcache.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: coordinator}]
      from:
        - namespaceSelector: {}
          podSelector:
            matchExpressions:
              - {key: coopcache.io/cache, operator: Exists}
    - ports: [{port: webhook}]
      {{- with .Values.networkPolicy.webhookFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    - ports: [{port: admin}]
      {{- with .Values.networkPolicy.metricsFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
{{- end }}
