apiVersion: v2
name: coopcache
description: Pools the memory of pods into one coherent S3 cache
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.20.0-0"
keywords: [s3, cache, sidecar, operator]
