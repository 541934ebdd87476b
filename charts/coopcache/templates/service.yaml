apiVersion: v1
kind: Service
metadata:
  {{- include "coopcache.metadata" . | nindent 2 }}
spec:
  selector:
    {{- include "coopcache.selector" . | nindent 4 }}
  ports:
    - {name: tls-coordinator, port: 17410, targetPort: coordinator}
    - {name: https-webhook, port: 443, targetPort: webhook}
