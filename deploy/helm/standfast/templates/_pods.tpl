{{/* These take (list $ COMPONENT). The component names its section of the values. */}}

{{- define "standfast.podMetadata" -}}
{{- $root := first . }}
{{- $own := index $root.Values (last .) }}
{{- $annotations := deepCopy ($own.podAnnotations | default dict) }}
{{- if ne (last .) "ensure" }}
{{- $_ := set $annotations "checksum/config" (include (printf "standfast.%sConfig" (last .)) $root | sha256sum) }}
{{- end -}}
labels: {{- merge (include "standfast.selector" . | fromYaml) ($own.podLabels | default dict) | toYaml | nindent 2 }}
annotations: {{- toYaml $annotations | nindent 2 }}
{{- end }}

{{/* What every pod's spec says: its rights, and on which machines it may run. */}}
{{- define "standfast.podSpec" -}}
{{- $values := (first .).Values }}
{{- $own := index $values (last .) -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext: {{- toYaml ($values.podSecurityContext | default dict) | nindent 2 }}
{{- range $field, $value := merge (pick $values "imagePullSecrets" "serviceAccountName") (pick $own "nodeSelector" "tolerations" "priorityClassName") }}
{{- if $value }}
{{ dict $field $value | toYaml }}
{{- end }}
{{- end }}
{{- end }}

{{/* How a component's pods keep apart. */}}
{{- define "standfast.spread" -}}
{{- $own := index (first .).Values (last .) }}
{{- $selector := dict "matchLabels" (include "standfast.selector" . | fromYaml) }}
{{- $term := dict "topologyKey" "kubernetes.io/hostname" "labelSelector" $selector }}
{{- with $own.topologySpreadConstraints }}
topologySpreadConstraints: {{- toYaml . | nindent 2 }}
{{- end }}
{{- if $own.affinity }}
affinity: {{- toYaml $own.affinity | nindent 2 }}
{{- else if eq $own.antiAffinity "hard" }}
affinity:
  podAntiAffinity:
    requiredDuringSchedulingIgnoredDuringExecution: {{- list $term | toYaml | nindent 6 }}
{{- else if eq $own.antiAffinity "soft" }}
affinity:
  podAntiAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
      - weight: 100
        podAffinityTerm: {{- toYaml $term | nindent 10 }}
{{- end }}
{{- end }}

{{- define "standfast.container" -}}
{{- $values := (first .).Values -}}
name: {{ last . }}
imagePullPolicy: {{ $values.image.pullPolicy }}
securityContext: {{- toYaml ($values.containerSecurityContext | default dict) | nindent 2 }}
resources: {{- toYaml ((index $values (last .)).resources | default dict) | nindent 2 }}
{{- end }}

{{- define "standfast.disruptionBudget" -}}
{{- if (first .).Values.podDisruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "standfast.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "standfast.selector" . | nindent 6 }}
{{- end }}
{{- end }}
