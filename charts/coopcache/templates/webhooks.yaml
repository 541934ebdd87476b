{{- /* There is no caBundle here: the operator writes it, and rotates it. */ -}}
{{- define "coopcache.webhook" -}}
name: {{ .path }}.coopcache.io
admissionReviewVersions: [v1]
failurePolicy: Fail
timeoutSeconds: 10
clientConfig:
  service:
    name: {{ include "coopcache.name" . }}
    namespace: {{ .Release.Namespace | quote }}
    path: /{{ .path }}
    port: 443
{{- end -}}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  {{- include "coopcache.clusterMetadata" . | nindent 2 }}
webhooks:
  - {{ include "coopcache.webhook" (dict "path" "inject" "Release" .Release) | indent 4 | trim }}
    # It may create the ConfigMap that holds the values of sidecar.env.
    sideEffects: NoneOnDryRun
    # Pods without the label, the operator's own among them, start whether or not it is up.
    objectSelector:
      matchExpressions:
        - {key: coopcache.io/cache, operator: Exists}
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods]
        operations: [CREATE]
        scope: Namespaced
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  {{- include "coopcache.clusterMetadata" . | nindent 2 }}
webhooks:
  - {{ include "coopcache.webhook" (dict "path" "validate" "Release" .Release) | indent 4 | trim }}
    sideEffects: None
    rules:
      - apiGroups: [coopcache.io]
        apiVersions: [v1alpha1]
        resources: [cooperativecaches]
        operations: [CREATE, UPDATE]
        scope: Namespaced
