# The image that the Dockerfile builds. The tag is by default the chart's appVersion.
image:
  repository: unilrc
  tag: ''
  pullPolicy: IfNotPresent
imagePullSecrets: []

# debug, info, warn or error: for the controller, the CSI driver, the agents and the engines.
logLevel: info

# The newest storage format that pools may write; 0 is the newest that the release knows. A pool that has moved to a
# format cannot be rolled back to a release before it, so set this to the present one until you trust an upgrade.
maxFormat: 0

crds:
  # Set it to false if manifests/crds.yaml is applied by other means.
  install: true

# The two Deployments: the controller with its webhook, and the CSI controller.
controller:
  replicas: 2
  topologyKey: topology.kubernetes.io/zone
  # The API server must reach this port of the controller's pods. A private GKE cluster lets it reach 10250.
  webhookPort: 9443
  # Unless the namespace has a Pod Security level, the controller gives it the one that the node's pods need.
  labelNamespace: true
  priorityClassName: system-cluster-critical
  nodeSelector: {}
  affinity: {}
  tolerations: []
  resources:
    requests: { cpu: 50m, memory: 208Mi }

# The nodes that offer disks.
agent:
  # A directory on each disk, the same on every node.
  disks: [/var/lib/unilrc/disk]
  # Set it to false where each is a mount point. No new disk is then made on the system's filesystem.
  createDisks: true
  # How much is left free of a filesystem that the system uses too. The kubelet evicts pods at 10 to 15%.
  systemReservePercent: 20
  # What an agent remembers of its disks and peers. It must be on the system's filesystem, and on none of the disks.
  stateDir: /var/lib/unilrc-agent
  priorityClassName: system-node-critical
  nodeSelector: {}
  affinity: {}
  tolerations: []
  resources:
    requests: { cpu: 100m, memory: 256Mi }

# A pod and a PodDisruptionBudget on each node that holds blocks. Without them, nothing holds a drain.
guard:
  enabled: true
  # With `webhook`, budgets allow evictions at all times and admission alone refuses them. AKS needs that.
  heldBy: budget
  resources:
    requests: { cpu: 1m, memory: 4Mi }

# Either lets the controller list every pod, and delete those that have a claim and a controller.
failover:
  # Restart the pods whose device has died.
  brokenPods: true
  # Start the pods of a dead node elsewhere, once it has been NotReady for `after`.
  deadNodes: false
  after: 20s

# The nodes whose pods may use volumes. Each runs the CSI node service, an engine and a holder.
node:
  kubeletDir: /var/lib/kubelet
  # It must be emptied by a reboot, and by nothing else.
  runDir: /run/unilrc
  # The kind of block device: nbd, loop, or auto for the kernel's nbd driver where there is one.
  attach: auto
  priorityClassName: system-node-critical
  nodeSelector: {}
  affinity: {}
  tolerations: [{ operator: Exists }]

# The CSI node service.
csi:
  resources:
    requests: { cpu: 10m, memory: 96Mi }

# The CSI controller needs more, since it loads the Kubernetes client.
csiController:
  resources:
    requests: { cpu: 10m, memory: 152Mi }

engine:
  # Writes that are not flushed yet are kept here.
  stateDir: /var/lib/unilrc/engine
  # What all of a node's volumes keep within, at least 256Mi. With many busy ones, more lets each write larger stripes.
  memoryBudget: 512Mi
  # Volumes are spread over so many threads, which divide that budget. With 0 there is one for each 512Mi, up to the cores.
  threads: 0
  # Small reads are cached within that budget, and also in a file in `dir`, a directory of the node, if that is set.
  cache: { enabled: true, dir: '', size: 10Gi }
  resources:
    requests: { cpu: 100m, memory: 512Mi }

# The container of the engine's pod that connects nbd devices.
nbd:
  resources:
    requests: { cpu: 5m, memory: 16Mi }

holder:
  # Set no memory limit: killing this pod crashes the node's loop devices.
  resources:
    requests: { cpu: 50m, memory: 96Mi }

snapshots:
  # The sidecar waits until the cluster has the VolumeSnapshot types.
  enabled: true

sidecars:
  provisioner: registry.k8s.io/sig-storage/csi-provisioner:v6.4.1
  resizer: registry.k8s.io/sig-storage/csi-resizer:v2.3.1
  snapshotter: registry.k8s.io/sig-storage/csi-snapshotter:v8.7.0
  registrar: registry.k8s.io/sig-storage/csi-node-driver-registrar:v2.18.0
  resources:
    requests: { cpu: 5m, memory: 32Mi }

networkPolicy:
  enabled: true
  # NetworkPolicy peers that may reach the agents besides unilrc's own pods, such as those that run `unilrc put`.
  clients: []
  # Those that may read the metrics: by default, any pod.
  scrapers: [{ namespaceSelector: {} }]

# The first two need the Prometheus Operator. Give each the labels that your Prometheus or Grafana selects by.
monitoring:
  podMonitor: { enabled: false, labels: {} }
  alerts: { enabled: false, labels: {} }
  dashboard: { enabled: false, labels: { grafana_dashboard: '1' } }
