# A claim on the pool named main, and a pod that writes to it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: hello
spec:
  storageClassName: unilrc-main
  accessModes: [ReadWriteOnce]
  resources: { requests: { storage: 1Gi } }
---
apiVersion: v1
kind: Pod
metadata:
  name: hello
spec:
  terminationGracePeriodSeconds: 1
  securityContext: { fsGroup: 65532 }
  containers:
    - name: shell
      image: unilrc:0.1.0 # any image with a shell
      command: [sh, -c, 'while date >>/data/log && sync /data/log; do sleep 5; done']
      volumeMounts: [{ name: data, mountPath: /data }]
  volumes: [{ name: data, persistentVolumeClaim: { claimName: hello } }]
