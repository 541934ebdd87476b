apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "coopcache.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels:
      {{- include "coopcache.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "coopcache.labels" . | nindent 8 }}
        {{- with .Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "coopcache.name" . }}
      enableServiceLinks: false
      {{- with pick .Values "imagePullSecrets" "nodeSelector" "priorityClassName" "tolerations" "affinity" }}
      {{- range $field, $value := . }}
      {{- if $value }}
      {{- dict $field $value | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- end }}
      {{- if not .Values.affinity }}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    {{- include "coopcache.selector" . | nindent 20 }}
      {{- end }}
      containers:
        - name: operator
          image: {{ include "coopcache.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [coopcache-operator, run]
          args:
            - --name={{ include "coopcache.name" . }}
            - --namespace={{ .Release.Namespace }}
            - --pod=$(POD_NAME)
            - --pod-ip=$(POD_IP)
            - --sidecar-image={{ .Values.sidecar.image | default (include "coopcache.image" .) }}
            - --sidecar-mode={{ .Values.sidecar.mode }}
            {{- with .Values.runAsUser }}
            - --sidecar-user={{ int64 . }}
            {{- end }}
            - --rotate-after={{ .Values.certificates.rotateAfter }}
          env:
            - name: COOPCACHE_LOG
              value: {{ .Values.logLevel | quote }}
            - name: COOPCACHE_OPERATOR_IMAGE
              value: {{ include "coopcache.image" . | quote }}
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          ports:
            - {name: coordinator, containerPort: 17410}
            - {name: webhook, containerPort: 17411}
            - {name: admin, containerPort: 17412}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            {{- with .Values.runAsUser }}
            runAsUser: {{ int64 . }}
            {{- end }}
            seccompProfile: {type: RuntimeDefault}
