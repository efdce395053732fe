# All that the driver claims. What is not named here is false.
StorageClass: { FromFile: test/e2e/storage-suite/class.yaml }
SnapshotClass: { FromName: true }
DriverInfo:
  Name: csi.unilrc.dev
  SupportedSizeRange: { Min: 1Gi, Max: 1Pi }
  SupportedFsType: { ext4: {}, xfs: {} }
  SupportedMountOption: { noatime: {}, dirsync: {} }
  StressTestOptions: { NumPods: 4, NumRestarts: 3 }
  VolumeSnapshotStressTestOptions: { NumPods: 3, NumSnapshots: 4 }
  Capabilities:
    persistence: true
    block: true
    fsGroup: true
    exec: true
    snapshotDataSource: true
    pvcDataSource: true
    multipods: true
    controllerExpansion: true
    nodeExpansion: true
    offlineExpansion: true
    onlineExpansion: true
    readWriteOncePod: true
