# The smallest cluster that a pool fits, with IPv6 alone.
kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
networking: { ipFamily: ipv6 }
nodes:
  - role: control-plane
  - { role: worker, labels: { topology.kubernetes.io/zone: zone-1 } }
  - { role: worker, labels: { topology.kubernetes.io/zone: zone-2 } }
  - { role: worker, labels: { topology.kubernetes.io/zone: zone-3 } }
kubeadmConfigPatches:
  - |
    kind: InitConfiguration
    skipPhases: [preflight, addon/coredns]
  - |
    kind: KubeProxyConfiguration
    oomScoreAdj: 0
