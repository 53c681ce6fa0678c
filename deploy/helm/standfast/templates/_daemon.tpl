{{/*
All that runs the nodes, or the sentinels. It takes a dict of `root`, `component`, `pods`, `ports`
by their names, `annotations`, `program`, and `announce`: the flag that gives a pod its own name.
*/}}
{{- define "standfast.daemon" -}}
{{- $values := .root.Values }}
{{- $own := index $values .component }}
{{- $it := list .root .component }}
{{- $name := include "standfast.componentName" $it }}
{{- $secret := include "standfast.secretName" .root -}}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "standfast.metadata" $it | nindent 2 }}
data:
  standfast.conf: |
    {{- include (printf "standfast.%sConfig" .component) .root | trim | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata: {{- include "standfast.metadata" $it | nindent 2 }}
spec:
  clusterIP: None
  # A pod gets ready only once the others have found it by its name.
  publishNotReadyAddresses: true
  selector: {{- include "standfast.selector" $it | nindent 4 }}
  ports:
    {{- range $port, $number := .ports }}
    - {name: {{ $port }}, port: {{ $number }}, targetPort: {{ $port }}}
    {{- end }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "standfast.metadata" $it | nindent 2 }}
  {{- with .annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  serviceName: {{ $name }}
  replicas: {{ int .pods }}
  # No pod gets ready alone, so they start together. Updates still go one at a time.
  podManagementPolicy: Parallel
  minReadySeconds: {{ int $own.minReadySeconds }}
  selector:
    matchLabels: {{- include "standfast.selector" $it | nindent 6 }}
  template:
    metadata: {{- include "standfast.podMetadata" $it | nindent 6 }}
    spec:
      {{- include "standfast.podSpec" $it | nindent 6 }}
      {{- include "standfast.spread" $it | trim | nindent 6 }}
      terminationGracePeriodSeconds: {{ int $own.terminationGracePeriodSeconds }}
      containers:
        - image: {{ include "standfast.image" .root | quote }}
          {{- include "standfast.container" $it | nindent 10 }}
          command: [{{ .program }}]
          args:
            - /etc/standfast/config/standfast.conf
            {{- toYaml .announce | nindent 12 }}
            - $(POD_NAME).{{ include "standfast.domain" $it }}
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            {{- if $values.auth.enabled }}
            # For redis-cli and the standfast tool, under `kubectl exec`.
            - name: REDISCLI_AUTH
              valueFrom:
                secretKeyRef: {name: {{ quote $secret }}, key: password}
            {{- end }}
            {{- with $own.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            {{- range $port, $number := .ports }}
            - {name: {{ $port }}, containerPort: {{ $number }}}
            {{- end }}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /etc/standfast/config, readOnly: true}
            {{- if $secret }}
            - {name: auth, mountPath: /etc/standfast/auth, readOnly: true}
            {{- end }}
            {{- if $values.tls.enabled }}
            - {name: tls, mountPath: /etc/standfast/tls, readOnly: true}
            {{- end }}
            {{- with $own.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: config
          configMap: {name: {{ $name }}}
        {{- if $secret }}
        - name: auth
          secret: {secretName: {{ quote $secret }}}
        {{- end }}
        {{- if $values.tls.enabled }}
        - name: tls
          secret: {secretName: {{ include "standfast.tlsSecretName" .root | quote }}}
        {{- end }}
        {{- if not $own.persistence.enabled }}
        - name: data
          emptyDir: {}
        {{- end }}
        {{- with $own.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  {{- if $own.persistence.enabled }}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $own.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote $own.persistence.size }}}
  {{- end }}
{{- include "standfast.disruptionBudget" $it }}
{{- end }}
