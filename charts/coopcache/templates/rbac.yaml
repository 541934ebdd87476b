{{- $name := include "coopcache.name" . -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "coopcache.metadata" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "coopcache.clusterMetadata" . | nindent 2 }}
rules:
  - apiGroups: [coopcache.io]
    resources: [cooperativecaches]
    verbs: [get, list, watch]
  - apiGroups: [coopcache.io]
    resources: [cooperativecaches/status]
    verbs: [patch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
  # To admit members, and to learn that one has died.
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list, watch]
  # To learn each pod's zone from its node's labels.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]
  # To hand sidecars the values of sidecar.env, which the webhook's answers must not hold.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, create]
  # For dedicated members.
  - apiGroups: [apps]
    resources: [deployments, statefulsets, daemonsets]
    verbs: [get, create, patch, delete]
  # To check that a cache's author could make those too.
  - apiGroups: [authorization.k8s.io]
    resources: [subjectaccessreviews]
    verbs: [create]
  # To fill in the caBundle of its own webhooks.
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations, validatingwebhookconfigurations]
    resourceNames: [{{ $name }}]
    verbs: [get, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "coopcache.metadata" . | nindent 2 }}
rules:
  # The state of each ring.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, create, update, delete]
  # RBAC cannot limit creation by name.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ $name }}-authority]
    verbs: [get, update]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ $name }}]
    verbs: [get, update]
{{- range $kind, $metadata := dict "ClusterRole" "coopcache.clusterMetadata" "Role" "coopcache.metadata" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- include $metadata $ | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ $.Release.Namespace | quote }}}
{{- end }}
{{- /* A cache can mount any Secret of its namespace, as a pod can, so those who may edit pods may edit caches. */}}
{{- range $role, $verbs := dict "view" "get, list, watch" "edit" "create, update, patch, delete, deletecollection" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: coopcache-{{ $role }}
  labels:
    {{- include "coopcache.labels" $ | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - apiGroups: [coopcache.io]
    resources: [cooperativecaches]
    verbs: [{{ $verbs }}]
{{- end }}
