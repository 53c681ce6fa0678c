{{- define "standfast.ensurePod" -}}
{{- $it := list . "ensure" -}}
metadata: {{- include "standfast.podMetadata" $it | nindent 2 }}
spec:
  {{- include "standfast.podSpec" (list . "node") | nindent 2 }}
  restartPolicy: Never
  containers:
    - image: {{ include "standfast.image" . | quote }}
      {{- include "standfast.container" $it | nindent 6 }}
      command: [standfast, cluster, ensure]
      args:
        - --shards={{ int .Values.cluster.shards }}
        - --replicas={{ int .Values.cluster.replicas }}
        - --yes
        - --wait
        - --timeout=600000
        {{- if .Values.tls.enabled }}
        - --tls
        - --cacert=/etc/standfast/tls/ca.crt
        - --cert=/etc/standfast/tls/tls.crt
        - --key=/etc/standfast/tls/tls.key
        {{- end }}
        {{- range until (include "standfast.members" . | int) }}
        - {{ include "standfast.nodeHost" (list $ .) }}:6379
        {{- end }}
      {{- if .Values.ensure.env }}
      env: {{- toYaml .Values.ensure.env | nindent 8 }}
      {{- else if .Values.auth.enabled }}
      env:
        - name: STANDFAST_PASSWORD
          valueFrom:
            secretKeyRef: {name: {{ include "standfast.secretName" . | quote }}, key: password}
      {{- end }}
  {{- if .Values.tls.enabled }}
      volumeMounts:
        - {name: tls, mountPath: /etc/standfast/tls, readOnly: true}
  volumes:
    - name: tls
      secret: {secretName: {{ include "standfast.tlsSecretName" . | quote }}}
  {{- end }}
{{- end }}

{{- if eq .Values.mode "cluster" }}
{{- $it := list . "ensure" }}
{{- $pod := include "standfast.ensurePod" . -}}
# Not a hook: `helm install --wait` runs those after the pods are ready, which takes this Job.
# A Job cannot be changed, so each revision has one of its own.
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "standfast.componentName" $it }}-{{ print .Release.Revision $pod | sha256sum | trunc 8 }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "standfast.labels" $it | nindent 4 }}
spec:
  backoffLimit: 10
  template: {{- $pod | nindent 4 }}
{{- end }}
