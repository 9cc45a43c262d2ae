# Required: an image that deploy/docker/build made, in a registry of yours, with its tag or digest.
image: ""
imagePullSecrets: []

# Pods. A pod is a member only once the cluster file, or a change, lists its keys.
replicas: 4
# The cluster's f, as `duobft status` shows it. It is the disruption budget.
faults: 1
# The ids that pods 0, 1, … take when they make their keys. Beyond the list, a pod takes its
# ordinal. Needed only to bring back an ordinal whose id was removed from the cluster.
ids: []
viewTimeout: 1s
logFormat: json
clusterDomain: cluster.local

storage:
  className: ""
  size: 20Gi
usigStorage:
  className: ""
  size: 1Gi

# required: no two replicas share a topologyKey. preferred: they may, as on a trial's one node.
antiAffinity: required
topologyKey: kubernetes.io/hostname
nodeSelector: {}
tolerations: []
podAnnotations: {}

resources:
  requests: {cpu: 500m, memory: 512Mi}
usigResources:
  requests: {cpu: 100m, memory: 64Mi}

gateway:
  enabled: false
  replicas: 2
  commit: bft
  # A Secret with client.key, the key of a client that the cluster lists.
  clientSecret: ""
  # A Secret with tls.crt and tls.key, and ca.crt, which signs the applications' certificates.
  tlsSecret: ""
  resources:
    requests: {cpu: 250m, memory: 128Mi}
