apiVersion: v2
name: standfast
description: A Redis-compatible data store, as a group watched by sentinels or as a cluster
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.25.0-0"
keywords: [redis, sentinel, cluster, database, cache]
