# What each service account may do. Only OpenShift reads the rules for securitycontextconstraints.
controller:
  ClusterRole:
    - { apiGroups: [''], resources: [nodes], verbs: [list, watch] }
    - { apiGroups: [''], resources: [events], verbs: [create] }
    - { apiGroups: [unilrc.dev], resources: [erasurepools], verbs: [get, list, watch, update] }
    - { apiGroups: [unilrc.dev], resources: [erasureplacements, erasurevolumes], verbs: [get, list, watch, create, update, delete] }
    - { apiGroups: [unilrc.dev], resources: [erasuresnapshots], verbs: [get, list, watch, update] }
    - { apiGroups: [unilrc.dev], resources: [erasurepools/status, erasurevolumes/status, erasuresnapshots/status], verbs: [update] }
    - { apiGroups: [unilrc.dev], resources: [erasureobjects], verbs: [get, list, watch, update, delete] }
    - { apiGroups: [unilrc.dev], resources: [erasurenodes], verbs: [list, watch, delete] }
    - { apiGroups: [storage.k8s.io], resources: [storageclasses], verbs: [list, watch, create] }
    - { apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotclasses], verbs: [list, create] }
    - apiGroups: [admissionregistration.k8s.io]
      resources: [validatingwebhookconfigurations]
      resourceNames: [unilrc]
      verbs: [list, watch, update]
    # For `unilrc recover` and `node evacuate`, run in its pod. templates/policy.yaml narrows the last.
    - { apiGroups: [unilrc.dev], resources: [erasurepools, erasuresnapshots, erasureobjects], verbs: [create] }
    - { apiGroups: [unilrc.dev], resources: [erasurenodes], verbs: [get, update] }
    - { apiGroups: [''], resources: [persistentvolumes], verbs: [get, list, watch, create] }
  Role:
    - { apiGroups: [''], resources: [pods], verbs: [list, watch, create, update, delete] }
    - { apiGroups: [''], resources: [podtemplates], verbs: [list, watch] }
    - { apiGroups: [apps], resources: [daemonsets], resourceNames: [unilrc-agent], verbs: [get] }
    - { apiGroups: [apps], resources: [controllerrevisions], verbs: [list, watch] }
    - { apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [get, list, watch, create, update, delete] }
    - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, list, watch, create, update, delete] }
    - { apiGroups: [''], resources: [secrets], verbs: [create] }
    - { apiGroups: [''], resources: [secrets], resourceNames: [unilrc-ca, unilrc-tls, unilrc-agent-tls, unilrc-engine-tls], verbs: [get, list, watch, update] }
    - { apiGroups: [security.openshift.io], resources: [securitycontextconstraints], resourceNames: [nonroot-v2], verbs: [use] }

agent:
  ClusterRole:
    - { apiGroups: [unilrc.dev], resources: [erasurepools, erasureplacements], verbs: [list, watch] }
    - { apiGroups: [unilrc.dev], resources: [erasurenodes], verbs: [get, list, watch, create, update] }
  Role:
    - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update] }
    - { apiGroups: [''], resources: [secrets], resourceNames: [unilrc-agent-tls], verbs: [list, watch] }
    - { apiGroups: [security.openshift.io], resources: [securitycontextconstraints], resourceNames: [privileged], verbs: [use] }

guard:
  Role:
    - { apiGroups: [security.openshift.io], resources: [securitycontextconstraints], resourceNames: [nonroot-v2], verbs: [use] }

holder:
  Role:
    - { apiGroups: [security.openshift.io], resources: [securitycontextconstraints], resourceNames: [privileged], verbs: [use] }

csi-node:
  Role:
    - { apiGroups: [security.openshift.io], resources: [securitycontextconstraints], resourceNames: [privileged], verbs: [use] }

engine:
  ClusterRole:
    # For the zone of a node that has no disks.
    - { apiGroups: [''], resources: [nodes], verbs: [get] }
    - { apiGroups: [unilrc.dev], resources: [erasurepools], verbs: [list] }
    - { apiGroups: [unilrc.dev], resources: [erasurenodes], verbs: [list, watch] }
    - { apiGroups: [unilrc.dev], resources: [erasuresnapshots], verbs: [list, watch, update] }
    - { apiGroups: [unilrc.dev], resources: [erasureplacements, erasurevolumes], verbs: [get, list, watch] }
    - { apiGroups: [unilrc.dev], resources: [erasurevolumes/status, erasuresnapshots/status], verbs: [update] }
  Role:
    - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update] }
    - { apiGroups: [''], resources: [secrets], resourceNames: [unilrc-engine-tls], verbs: [list, watch] }
    - { apiGroups: [security.openshift.io], resources: [securitycontextconstraints], resourceNames: [privileged], verbs: [use] }

csi-controller:
  ClusterRole:
    - { apiGroups: [unilrc.dev], resources: [erasurepools], verbs: [list] }
    - { apiGroups: [unilrc.dev], resources: [erasurevolumes], verbs: [get, list, create, update, delete] }
    - { apiGroups: [unilrc.dev], resources: [erasuresnapshots], verbs: [get, create, update, delete] }
    # The rest is for the sidecars.
    - { apiGroups: [''], resources: [persistentvolumes], verbs: [get, list, watch, create, patch, delete] }
    - { apiGroups: [''], resources: [persistentvolumeclaims], verbs: [get, list, watch, update] }
    - { apiGroups: [''], resources: [persistentvolumeclaims/status], verbs: [patch] }
    - { apiGroups: [''], resources: [events], verbs: [create, patch] }
    - { apiGroups: [storage.k8s.io], resources: [storageclasses, volumeattributesclasses], verbs: [get, list, watch] }
    - { apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotclasses], verbs: [get, list, watch] }
    - { apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [get, list, watch, update] }
    - { apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents], verbs: [get, list, watch, update, patch] }
    - { apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents/status], verbs: [update, patch] }
  Role:
    - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update] }
    - { apiGroups: [security.openshift.io], resources: [securitycontextconstraints], resourceNames: [nonroot-v2], verbs: [use] }
