apiVersion: v2
name: duobft
description: A DuoBFT cluster, with USIG sidecars and an optional etcd gateway
type: application
version: 0.1.0
# Sidecars are init containers that keep running.
kubeVersion: ">=1.29.0-0"
