{{/* How many replicas a master has. */}}
{{- define "standfast.replicas" -}}
{{ ternary .Values.cluster.replicas .Values.group.replicas (eq .Values.mode "cluster") | int }}
{{- end }}

{{/* How many data nodes are to stay. */}}
{{- define "standfast.members" -}}
{{ mul (ternary .Values.cluster.shards 1 (eq .Values.mode "cluster")) (add1 (include "standfast.replicas" .)) }}
{{- end }}

{{/* How many data nodes run. */}}
{{- define "standfast.nodePods" -}}
{{ add (include "standfast.members" .) (ternary .Values.cluster.leavingPods 0 (eq .Values.mode "cluster")) }}
{{- end }}

{{- define "standfast.minSyncReplicas" -}}
{{- $replicas := include "standfast.replicas" . | int }}
{{- if eq (toString .Values.sync.minReplicas) "auto" }}
{{- ternary 1 0 (gt $replicas 1) }}
{{- else if gt (int .Values.sync.minReplicas) $replicas }}
{{- fail (printf "sync.minReplicas is more than the %d replicas of a master, so no write would be taken" $replicas) }}
{{- else }}
{{- int .Values.sync.minReplicas }}
{{- end }}
{{- end }}

{{/* What the next upgrade must know of this one, as annotations of the nodes' StatefulSet. */}}
{{- define "standfast.installed" -}}
standfast/mode: {{ quote .Values.mode }}
standfast/members: {{ include "standfast.members" . | quote }}
standfast/tls.enabled: {{ quote .Values.tls.enabled }}
standfast/auth.enabled: {{ quote .Values.auth.enabled }}
{{- if eq .Values.mode "sentinel" }}
standfast/group.name: {{ quote .Values.group.name }}
standfast/sentinel.count: {{ int .Values.sentinel.count | quote }}
{{- end }}
{{- end }}

{{/* Refuses an upgrade that would strand data or never end: (list $ INSTALLED), with the nodes' StatefulSet. */}}
{{- define "standfast.guardUpgrade" -}}
{{- $root := first . }}
{{- $mode := dig "metadata" "annotations" "standfast/mode" $root.Values.mode (last .) }}
{{- $members := dig "metadata" "annotations" "standfast/members" 0 (last .) | int }}
{{- if ne $mode $root.Values.mode }}
{{- fail (printf "this release is in %s mode, which cannot change; install another and copy the data" $mode) }}
{{- end }}
{{- if and (eq $mode "cluster") (lt (include "standfast.nodePods" $root | int) $members) }}
{{- $leaving := sub $members (include "standfast.members" $root) }}
{{- fail (printf "this would stop pods that may hold slots; set cluster.leavingPods=%d until the Job has moved them" $leaving) }}
{{- end }}
{{- $old := dig "metadata" "annotations" (dict) (last .) }}
{{- $new := include "standfast.installed" $root | fromYaml }}
{{- if ne (get $old "standfast/group.name" | default $root.Values.group.name) $root.Values.group.name }}
{{- fail "group.name cannot change, since a stale node could found the new group; install another release and copy the data" }}
{{- end }}
{{- range list "tls.enabled" "auth.enabled" }}
{{- $key := print "standfast/" . }}
{{- if and (hasKey $old $key) (ne (get $old $key) (get $new $key)) }}
{{- fail (printf "%s cannot change one pod at a time; delete the release's StatefulSets first, which keeps the volumes" .) }}
{{- end }}
{{- end }}
{{- $fewest := add1 (div (get $old "standfast/sentinel.count" | int) 2) }}
{{- if and $root.Values.sync.enabled (lt (int $root.Values.sentinel.count) $fewest) }}
{{- fail (printf "a majority of the sentinels must stay to vote; lower sentinel.count to %d first" $fewest) }}
{{- end }}
{{- end }}
