# 6-of-12: twice the data's size. It needs four nodes in each of three zones, and a fifth to rebuild onto.
apiVersion: unilrc.dev/v1alpha1
kind: ErasurePool
metadata:
  name: main
spec:
  code: { zones: 3 }
