{{- if or (eq .Values.mode "cluster") .Values.proxy.enabled -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ include "standfast.name" . }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "standfast.labels" (list . "clients") | nindent 4 }}
  {{- with .Values.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "standfast.selector" (list . (ternary "node" "proxy" (eq .Values.mode "cluster"))) | nindent 4 }}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
{{- end }}
