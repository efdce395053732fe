# The namespace and the accounts that the controller and the agents run under.
apiVersion: v1
kind: Namespace
metadata: { name: unilrc-system }
---
apiVersion: v1
kind: ServiceAccount
metadata: { name: unilrc-controller, namespace: unilrc-system }
---
apiVersion: v1
kind: ServiceAccount
metadata: { name: unilrc-agent, namespace: unilrc-system }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: { name: unilrc-controller }
rules:
  - { apiGroups: [''], resources: [nodes], verbs: [list, watch] }
  - { apiGroups: [''], resources: [events], verbs: [create] }
  - { apiGroups: [unilrc.dev], resources: [erasurepools], verbs: [get, list, watch, update] }
  - { apiGroups: [unilrc.dev], resources: [erasurevolumes], verbs: [get, list, watch, create, update, delete] }
  - { apiGroups: [unilrc.dev], resources: [erasuresnapshots], verbs: [get, list, watch] }
  - { apiGroups: [unilrc.dev], resources: [erasurepools/status, erasurevolumes/status, erasuresnapshots/status], verbs: [update] }
  - { apiGroups: [unilrc.dev], resources: [erasureplacements], verbs: [get, list, watch, create, update, delete] }
  - { apiGroups: [unilrc.dev], resources: [erasureobjects], verbs: [get, list, watch, update, delete] }
  - { apiGroups: [unilrc.dev], resources: [erasurenodes], verbs: [list, watch, delete] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: { name: unilrc-controller, namespace: unilrc-system }
rules:
  - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, list, watch, create, update, delete] }
  - { apiGroups: [''], resources: [secrets], verbs: [create] }
  - { apiGroups: [''], resources: [secrets], resourceNames: [unilrc-ca, unilrc-tls], verbs: [get, list, watch, update] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: { name: unilrc-agent }
rules:
  - { apiGroups: [unilrc.dev], resources: [erasurepools, erasureplacements], verbs: [list, watch] }
  - { apiGroups: [unilrc.dev], resources: [erasurenodes], verbs: [get, list, watch, create, update] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: { name: unilrc-agent, namespace: unilrc-system }
rules:
  - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update] }
  - { apiGroups: [''], resources: [secrets], resourceNames: [unilrc-tls], verbs: [list, watch] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: { name: unilrc-controller }
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: unilrc-controller }
subjects: [{ kind: ServiceAccount, name: unilrc-controller, namespace: unilrc-system }]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: { name: unilrc-controller, namespace: unilrc-system }
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: unilrc-controller }
subjects: [{ kind: ServiceAccount, name: unilrc-controller, namespace: unilrc-system }]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: { name: unilrc-agent }
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: unilrc-agent }
subjects: [{ kind: ServiceAccount, name: unilrc-agent, namespace: unilrc-system }]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: { name: unilrc-agent, namespace: unilrc-system }
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: unilrc-agent }
subjects: [{ kind: ServiceAccount, name: unilrc-agent, namespace: unilrc-system }]
