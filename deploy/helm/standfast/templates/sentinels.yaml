{{- if eq .Values.mode "sentinel" }}
{{- $daemon := dict "root" . "component" "sentinel" "pods" .Values.sentinel.count }}
{{- $_ := set $daemon "ports" (dict "sentinel" 26379 "http" 27379) }}
{{- $_ = merge $daemon (dict "program" "standfast-sentinel" "announce" (list "--sentinel" "announce-ip")) }}
{{- include "standfast.daemon" $daemon }}
{{- end }}
