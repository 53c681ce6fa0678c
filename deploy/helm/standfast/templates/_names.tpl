{{/* Short enough that a StatefulSet's name, with its suffix, stays within 52 characters. */}}
{{- define "standfast.name" -}}
{{- $name := ternary .Release.Name (printf "%s-standfast" .Release.Name) (contains "standfast" .Release.Name) | replace "." "-" }}
{{- if gt (len $name) 42 }}
{{- $name = printf "%s-%s" (trunc 35 $name) (sha256sum $name | trunc 6) }}
{{- end }}
{{- .Values.fullnameOverride | default $name }}
{{- end }}

{{/* The templates that concern one component take (list $ COMPONENT). */}}
{{- define "standfast.componentName" -}}
{{ include "standfast.name" (first .) }}-{{ last . }}
{{- end }}

{{/* The name of a component's headless Service, under which its pods have theirs. */}}
{{- define "standfast.domain" -}}
{{ include "standfast.componentName" . }}.{{ (first .).Release.Namespace }}.svc.{{ (first .).Values.clusterDomain }}
{{- end }}

{{/* The full name of one data node: (list $ ORDINAL). */}}
{{- define "standfast.nodeHost" -}}
{{- $node := list (first .) "node" }}
{{- include "standfast.componentName" $node }}-{{ last . }}.{{ include "standfast.domain" $node }}
{{- end }}

{{- define "standfast.releaseSelector" -}}
app.kubernetes.io/name: standfast
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "standfast.selector" -}}
{{ include "standfast.releaseSelector" (first .) }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "standfast.labels" -}}
{{- $root := first . -}}
{{ include "standfast.selector" . }}
app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ $root.Release.Service }}
helm.sh/chart: {{ $root.Chart.Name }}-{{ $root.Chart.Version | replace "+" "_" }}
{{- end }}

{{- define "standfast.metadata" -}}
name: {{ include "standfast.componentName" . }}
namespace: {{ (first .).Release.Namespace | quote }}
labels: {{- include "standfast.labels" . | nindent 2 }}
{{- end }}

{{- define "standfast.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* Empty if the release needs no Secret. */}}
{{- define "standfast.secretName" -}}
{{- if or .Values.auth.enabled (eq .Values.mode "cluster") }}
{{- .Values.auth.existingSecret | default (include "standfast.componentName" (list . "auth")) }}
{{- end }}
{{- end }}

{{- define "standfast.tlsSecretName" -}}
{{ required "tls.enabled needs tls.existingSecret" .Values.tls.existingSecret }}
{{- end }}
