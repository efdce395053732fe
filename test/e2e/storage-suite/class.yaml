# xfs, since a host that withholds CAP_SYS_RESOURCE cannot grow ext4. Some tests ask for each filesystem by name.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: { name: unilrc }
provisioner: csi.unilrc.dev
parameters: { csi.storage.k8s.io/fstype: xfs }
