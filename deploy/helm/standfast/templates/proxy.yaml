{{- if and (eq .Values.mode "sentinel") .Values.proxy.enabled }}
{{- $it := list . "proxy" -}}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "standfast.metadata" $it | nindent 2 }}
data:
  haproxy.cfg: |
    {{- include "standfast.proxyConfig" . | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "standfast.metadata" $it | nindent 2 }}
spec:
  replicas: {{ int .Values.proxy.count }}
  selector:
    matchLabels: {{- include "standfast.selector" $it | nindent 6 }}
  template:
    metadata: {{- include "standfast.podMetadata" $it | nindent 6 }}
    spec:
      {{- include "standfast.podSpec" $it | nindent 6 }}
      {{- include "standfast.spread" $it | trim | nindent 6 }}
      containers:
        - image: {{ quote .Values.proxy.image }}
          {{- include "standfast.container" $it | nindent 10 }}
          command: [haproxy, -W, -db, -f, /etc/standfast/config/haproxy.cfg]
          ports:
            - {name: redis, containerPort: 6379}
            - {name: health, containerPort: 7379}
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /healthz, port: health}
            periodSeconds: 2
            timeoutSeconds: 2
          volumeMounts:
            - {name: config, mountPath: /etc/standfast/config, readOnly: true}
      volumes:
        - name: config
          configMap: {name: {{ include "standfast.componentName" $it }}}
{{- include "standfast.disruptionBudget" $it }}
{{- end }}
