{{/* What nodes and sentinels have in common: (list $ PORT). */}}
{{- define "standfast.commonConfig" -}}
{{- $values := (first .).Values -}}
dir /data
http-port {{ add (last .) 1000 }}
{{- if $values.tls.enabled }}
port 0
tls-port {{ last . }}
tls-cert-file /etc/standfast/tls/tls.crt
tls-key-file /etc/standfast/tls/tls.key
tls-ca-cert-file /etc/standfast/tls/ca.crt
tls-auth-clients {{ ternary "yes" "no" $values.tls.authClients }}
tls-replication yes
{{- else }}
port {{ last . }}
{{- end }}
{{- if $values.auth.enabled }}
requirepass-file /etc/standfast/auth/password
{{- else }}
protected-mode no
{{- end }}
{{- end }}

{{- define "standfast.nodeConfig" -}}
{{ include "standfast.commonConfig" (list . 6379) }}
{{- if .Values.auth.enabled }}
masterauth-file /etc/standfast/auth/password
{{- end }}
{{- if eq .Values.mode "cluster" }}
cluster-seeds {{ include "standfast.domain" (list . "node") }}:6379
cluster-secret-file /etc/standfast/auth/cluster-secret
cluster-node-timeout {{ int .Values.failureTimeoutMs }}
{{- if .Values.tls.enabled }}
tls-cluster yes
# Clients check certificates against names.
cluster-preferred-endpoint-type hostname
{{- end }}
{{- else }}
sentinel-seeds {{ include "standfast.domain" (list . "sentinel") }}:26379
sentinel-group {{ .Values.group.name }}
{{- if .Values.auth.enabled }}
sentinel-pass-file /etc/standfast/auth/password
{{- end }}
{{- end }}
{{- if .Values.sync.enabled }}
sync-replication yes
min-sync-replicas {{ include "standfast.minSyncReplicas" . }}
# With anything less, a group whose nodes all crash together waits for an operator.
appendfsync always
{{- end }}
appendonly yes
{{ .Values.node.config }}
{{- end }}

{{- define "standfast.sentinelConfig" -}}
{{- $group := .Values.group.name -}}
{{ include "standfast.commonConfig" (list . 26379) }}
sentinel-seeds {{ include "standfast.domain" (list . "sentinel") }}:26379
sentinel resolve-hostnames yes
sentinel announce-hostnames yes
# The first master. What happens later is kept in /data.
sentinel monitor {{ $group }} {{ include "standfast.nodeHost" (list . 0) }} 6379 {{ div .Values.sentinel.count 2 | add1 }}
sentinel down-after-milliseconds {{ $group }} {{ int .Values.failureTimeoutMs }}
{{- if .Values.auth.enabled }}
sentinel auth-pass-file {{ $group }} /etc/standfast/auth/password
{{- end }}
{{ .Values.sentinel.config }}
{{- end }}

{{- define "standfast.proxyConfig" -}}
global
  maxconn {{ int .Values.proxy.maxConnections }}
  log stdout format raw daemon notice

resolvers pods
  parse-resolv-conf
  # A pod that is gone may leave its address to a stranger, but a failing name server changes nothing.
  hold nx 1s
  hold other 24d
  hold refused 24d
  hold timeout 24d

defaults
  log global
  # A pod that has just gone refuses nothing: its address is silent. The retry finds its successor.
  timeout connect 500ms
  retries 5
  option redispatch 1
  timeout check 1s
  # Subscribers and blocked clients may be silent for long. Keepalives find the dead ones.
  timeout client 24d
  timeout server 24d
  option tcpka

frontend health
  mode http
  bind :::7379 v4v6
  timeout client 5s
  monitor-uri /healthz

listen master
  mode tcp
  bind :::6379 v4v6
  # HAProxy takes a node for up until its first check, and that one may be a replica.
  tcp-request connection reject unless { nbsrv(master) eq 1 }
  option httpchk GET /v1/role/master
  default-server check port 7379 inter 250ms rise 1 fall 2 on-marked-down shutdown-sessions
  default-server resolvers pods resolve-prefer ipv4 init-addr none
  {{- range until (include "standfast.members" . | int) }}
  server node-{{ . }} {{ include "standfast.nodeHost" (list $ .) }}:6379
  {{- end }}
{{- end }}
