# The smallest cluster: one node in each of three zones. It survives the loss of one node, which is a zone.
apiVersion: unilrc.dev/v1alpha1
kind: ErasurePool
metadata:
  name: main
spec:
  code: { zones: 3 }
  maxBlocksPerNode: 4
