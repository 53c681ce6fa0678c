{{- $name := include "standfast.componentName" (list . "node") }}
{{- include "standfast.guardUpgrade" (list . (lookup "apps/v1" "StatefulSet" .Release.Namespace $name)) }}

{{- $daemon := dict "root" . "component" "node" "pods" (include "standfast.nodePods" .) }}
{{- $_ := set $daemon "annotations" (include "standfast.installed" . | fromYaml) }}
{{- $_ = set $daemon "ports" (dict "redis" 6379 "http" 7379) }}
{{- if eq .Values.mode "cluster" }}
{{- if not .Values.node.persistence.enabled }}
{{- fail "a cluster needs node.persistence, since a node that loses its files is a stranger to the others" }}
{{- end }}
{{- $_ = set $daemon.ports "bus" 16379 }}
{{- $_ = merge $daemon (dict "program" "standfast-cluster" "announce" (list "--cluster-announce-hostname")) }}
{{- else }}
{{- if and .Values.sync.enabled (not .Values.sentinel.persistence.enabled) }}
{{- fail "sync.enabled needs sentinel.persistence, since a group stops once most sentinels have lost their votes" }}
{{- end }}
{{- $_ = merge $daemon (dict "program" "standfast-node" "announce" (list "--replica-announce-ip")) }}
{{- end }}
{{- include "standfast.daemon" $daemon }}
