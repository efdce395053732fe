# 180-of-210: 1.17 times the data's size. It needs 21 nodes in each of ten zones. Every field is shown.
apiVersion: unilrc.dev/v1alpha1
kind: ErasurePool
metadata:
  name: wide
spec:
  code: { zones: 10, scale: 2, zonesPerGroup: 1 }
  blockSize: 1Mi
  topologyKey: topology.kubernetes.io/zone
  zones: []
  nodeSelector: {}
  maxBlocksPerNode: 1
  repair: { after: 10m, bandwidthPerNode: 200Mi }
