{{- if .Values.serviceMonitor.enabled }}
{{- $it := list . "metrics" -}}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "standfast.componentName" $it }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- merge (dict) .Values.serviceMonitor.labels (include "standfast.labels" $it | fromYaml) | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "standfast.releaseSelector" . | nindent 6 }}
  endpoints:
    - port: http
      interval: {{ .Values.serviceMonitor.interval }}
      {{- with .Values.serviceMonitor.token }}
      authorization:
        credentials: {{- toYaml . | nindent 10 }}
      {{- end }}
      relabelings:
        # The dashboards and alerts take one job for one deployment.
        - {action: replace, targetLabel: job, replacement: "standfast/{{ .Release.Namespace }}/{{ .Release.Name }}"}
{{- end }}
