# The pool that `npm start` runs: 30-of-42, which needs seven nodes in each of six zones.
apiVersion: unilrc.dev/v1alpha1
kind: ErasurePool
metadata:
  name: demo
spec:
  code: { zones: 6 }
  repair:
    after: 0s # the default of 10m rides out a reboot
