{{- $name := include "standfast.secretName" . }}
{{- if and $name (not .Values.auth.existingSecret) }}
{{- $installed := (lookup "v1" "Secret" .Release.Namespace $name).data | default dict -}}
apiVersion: v1
kind: Secret
metadata: {{- include "standfast.metadata" (list . "auth") | nindent 2 }}
data:
  {{- if .Values.auth.enabled }}
  password: {{ coalesce (.Values.auth.password | default "" | b64enc) $installed.password (randAlphaNum 40 | b64enc) | quote }}
  {{- end }}
  {{- if eq .Values.mode "cluster" }}
  cluster-secret: {{ get $installed "cluster-secret" | default (randAlphaNum 40 | b64enc) | quote }}
  {{- end }}
{{- end }}
