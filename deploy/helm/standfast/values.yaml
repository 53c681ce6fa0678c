# `sentinel` for one master with its replicas, or `cluster` for shards. Choose once.
mode: sentinel

image:
  # No image is published. Build deploy/docker/Dockerfile, and push it to a registry of yours.
  repository: standfast
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# What the names of all objects start with, if not the release's name and `-standfast`.
fullnameOverride: ""
clusterDomain: cluster.local

# The shape in sentinel mode.
group:
  # What clients ask the sentinels for. Give each release its own: with `sync`, two groups of one
  # name can replace each other's data.
  name: mymaster
  # Besides the master.
  replicas: 2

# The shape in cluster mode.
cluster:
  shards: 3
  # Of each master.
  replicas: 1
  # Pods that run on while their slots are moved away. Shrinking takes two upgrades: one that
  # raises this by as many pods as the cluster loses, and one that sets it back to 0.
  leavingPods: 0

# The silence after which a master is replaced. A crash is noticed at once.
failureTimeoutMs: 5000

# Synchronous replication: a write is acknowledged once every in-sync replica has it.
# Its limits are in docs/guides/synchronous-replication.md.
sync:
  enabled: true
  # The fewest in-sync replicas with which writes go on. `auto` is 1 if a master has two
  # replicas or more, and otherwise 0, so that the loss of one pod never stops writes.
  minReplicas: auto

auth:
  enabled: true
  # If empty, one is made up at the first install.
  password: ""
  # A Secret of yours, with the key `password`, and in cluster mode `cluster-secret`.
  existingSecret: ""

# TLS for clients, replication, sentinels and the cluster bus. The HTTP port stays plain.
tls:
  enabled: false
  # A Secret with `tls.crt`, `tls.key` and `ca.crt`, as cert-manager makes them.
  existingSecret: ""
  # Whether clients must show a certificate too.
  authClients: false

# The data nodes, in both modes.
node:
  # Further lines in redis.conf syntax. They come last, and so replace the chart's.
  config: ""
  persistence:
    # Without a volume, a pod that is replaced starts empty. A cluster needs one.
    enabled: true
    size: 8Gi
    storageClass: ""
  # Long enough to hand over, and then to save.
  terminationGracePeriodSeconds: 120
  # The pause after each pod in an update. Make it as long as your DNS caches a name, or the next
  # master may be a pod that clients still look for at its old address.
  minReadySeconds: 30
  resources:
    requests: {cpu: 250m, memory: 256Mi}
  # `soft` prefers a machine for each pod, and `hard` insists. `affinity` replaces both.
  antiAffinity: soft
  affinity: {}
  topologySpreadConstraints: []
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""
  podLabels: {}
  podAnnotations: {}
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []

# The sentinels. Everything from `config` on is as for `node`.
sentinel:
  # A majority of them is the quorum.
  count: 3
  config: ""
  persistence:
    # The volume holds a sentinel's votes, on which synchronous replication rests.
    enabled: true
    size: 1Gi
    storageClass: ""
  terminationGracePeriodSeconds: 30
  minReadySeconds: 30
  resources:
    requests: {cpu: 50m, memory: 32Mi}
  antiAffinity: soft
  affinity: {}
  topologySpreadConstraints: []
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""
  podLabels: {}
  podAnnotations: {}
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []

# In sentinel mode, HAProxy behind a Service that always leads to the master.
# Clients that ask the sentinels do not need it.
proxy:
  enabled: true
  count: 2
  image: haproxy:3.2
  maxConnections: 10000
  resources:
    requests: {cpu: 100m, memory: 128Mi}
  antiAffinity: soft
  affinity: {}
  topologySpreadConstraints: []
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""
  podLabels: {}
  podAnnotations: {}

# In cluster mode, the Job that brings the cluster to its shape. It is scheduled as the nodes are.
ensure:
  # In place of the default user's password: STANDFAST_USER and STANDFAST_PASSWORD.
  env: []
  resources:
    requests: {cpu: 50m, memory: 32Mi}
  podLabels: {}
  podAnnotations: {}

# The Service for clients: it leads to the master, or to any ready node of a cluster.
service:
  type: ClusterIP
  annotations: {}

# Lets a drain take one pod of each kind at a time.
podDisruptionBudget:
  enabled: true

# The release's own pods reach each other. Nobody else gets in but these peers.
networkPolicy:
  enabled: true
  # To the ports of nodes, sentinels and the proxy. By default, the pods of this namespace.
  clients:
    - podSelector: {}
  # To the HTTP ports. By default, the pods of any namespace.
  monitoring:
    - namespaceSelector: {}

# Needs the Prometheus operator.
serviceMonitor:
  enabled: false
  labels: {}
  interval: 15s
  # The `name` and `key` of a Secret, if the daemons have an http-token.
  token: {}

serviceAccountName: ""
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 999
  runAsGroup: 999
  fsGroup: 999
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
containerSecurityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
