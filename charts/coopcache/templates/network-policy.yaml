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
    # No selector matches the API server.
    - ports: [{port: webhook}]
    - ports: [{port: admin}]
      {{- with .Values.networkPolicy.metricsFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
{{- end }}
