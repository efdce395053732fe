# 6-of-12 on as few as two nodes in each of three zones. A zone with four or more rebuilds a node by itself.
apiVersion: unilrc.dev/v1alpha1
kind: ErasurePool
metadata:
  name: main
spec:
  code: { zones: 3 }
  maxBlocksPerNode: 2
