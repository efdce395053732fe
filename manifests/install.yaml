# Made from charts/unilrc by `npm run generate`. Do not edit.
apiVersion: v1
kind: Namespace
metadata:
  name: unilrc-system
  labels: { pod-security.kubernetes.io/enforce: privileged }
  # It has the certificates, and the pods that serve mounted volumes.
  annotations: { argocd.argoproj.io/sync-options: 'Prune=false,Delete=false', kustomize.toolkit.fluxcd.io/prune: disabled }
---
# Source: unilrc/templates/network-policy.yaml
# Nothing reaches a pod of ours but what the others allow.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: unilrc-default
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: default }
spec:
  podSelector: { matchLabels: { app.kubernetes.io/name: unilrc } }
  policyTypes: [Ingress]

---
# Source: unilrc/templates/network-policy.yaml
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: unilrc-agent
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: agent }
spec:
  podSelector: { matchLabels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: agent } }
  ingress:
    - ports: [{ port: 7420 }]
      from:
        - podSelector: { matchLabels: { app.kubernetes.io/name: unilrc } }

---
# Source: unilrc/templates/network-policy.yaml
# No selector can name the API server.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: unilrc-webhook
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: webhook }
spec:
  podSelector: { matchLabels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: controller } }
  ingress: [{ ports: [{ port: 9443 }] }]

---
# Source: unilrc/templates/network-policy.yaml
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: unilrc-metrics
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: metrics }
spec:
  podSelector: { matchLabels: { app.kubernetes.io/name: unilrc } }
  ingress: [{ ports: [{ port: 7421 }], from: [{"namespaceSelector":{}}] }]

---
# Source: unilrc/templates/quota.yaml
# Some clusters allow these priority classes only in a namespace that has a quota for them.
apiVersion: v1
kind: ResourceQuota
metadata:
  name: unilrc-critical-pods
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: critical-pods }
spec:
  hard: { pods: 1M }
  scopeSelector:
    matchExpressions:
      - { scopeName: PriorityClass, operator: In, values: [system-node-critical, system-cluster-critical] }

---
# Source: unilrc/templates/rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: unilrc-agent
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: agent }

---
# Source: unilrc/templates/rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: unilrc-controller
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: controller }

---
# Source: unilrc/templates/rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: unilrc-csi-controller
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: csi-controller }

---
# Source: unilrc/templates/rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: unilrc-csi-node
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: csi-node }

---
# Source: unilrc/templates/rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: unilrc-engine
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: engine }

---
# Source: unilrc/templates/rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: unilrc-guard
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: guard }

---
# Source: unilrc/templates/rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: unilrc-holder
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: holder }

---
# Source: unilrc/templates/crds.yaml
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: erasurepools.unilrc.dev
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    kustomize.toolkit.fluxcd.io/prune: disabled
spec:
  group: unilrc.dev
  scope: Cluster
  names:
    kind: ErasurePool
    plural: erasurepools
    singular: erasurepool
    shortNames:
      - epool
    categories:
      - unilrc
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Code
          type: string
          jsonPath: .status.code
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Health
          type: string
          jsonPath: .status.health
        - name: Capacity
          type: string
          jsonPath: .status.capacity
        - name: Survives-Nodes
          type: integer
          jsonPath: .status.survives.nodes
        - name: Survives-Zones
          type: integer
          jsonPath: .status.survives.zones
        - name: Missing
          type: integer
          jsonPath: .status.missingBlocks
          priority: 1
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            metadata:
              type: object
            spec:
              type: object
              properties:
                code:
                  type: object
                  properties:
                    zones:
                      type: integer
                      minimum: 2
                      maximum: 15
                      description: How many zones a stripe spans. Volumes need three or more.
                    scale:
                      default: 1
                      description: Global parities in each zone. More makes the code wider.
                      type: integer
                      minimum: 1
                      maximum: 63
                    zonesPerGroup:
                      default: 1
                      description: How many zones a local group spans. Above 1 it saves space, and each repair crosses zones.
                      type: integer
                      minimum: 1
                      maximum: 15
                  required:
                    - zones
                  description: The erasure code. It cannot be changed.
                  x-kubernetes-validations:
                    - rule: self.zones % self.zonesPerGroup == 0
                      message: zonesPerGroup must divide zones
                    - rule: self.zones * (self.scale * self.zones + 1) <= 255
                      message: a stripe has zones * (scale * zones + 1) slots, and at most 255; lower zones or scale
                    - rule: self == oldSelf
                      message: the code cannot be changed; make a new pool and copy the data
                blockSize:
                  default: 1Mi
                  anyOf:
                    - type: integer
                    - type: string
                  description: The largest block, rounded down to 4Ki. A short stripe has shorter ones.
                  pattern: ^([0-9]+(?:\.[0-9]+)?)(Ki|Mi|Gi|Ti|Pi|Ei|k|M|G|T|P|E|[eE][0-9]{1,2})?$
                  maxLength: 32
                  x-kubernetes-int-or-string: true
                  x-kubernetes-validations:
                    - rule: "!quantity(string(self)).isLessThan(quantity('4Ki')) && !quantity(string(self)).isGreaterThan(quantity('16Mi'))"
                      message: must be a quantity from 4Ki to 16Mi
                topologyKey:
                  default: topology.kubernetes.io/zone
                  description: The node label that names a node's zone.
                  type: string
                  minLength: 1
                  maxLength: 317
                zones:
                  default: []
                  maxItems: 64
                  type: array
                  items:
                    type: string
                    minLength: 1
                    maxLength: 63
                  description: The zones that may be used; empty means any. Those beyond code.zones are spares.
                  x-kubernetes-list-type: set
                nodeSelector:
                  default: {}
                  type: object
                  properties:
                    matchLabels:
                      description: Labels that must have these values.
                      type: object
                      additionalProperties:
                        type: string
                    matchExpressions:
                      description: Requirements that must all hold.
                      maxItems: 64
                      type: array
                      items:
                        type: object
                        properties:
                          key:
                            type: string
                            minLength: 1
                            maxLength: 317
                            description: The label.
                          operator:
                            type: string
                            enum:
                              - In
                              - NotIn
                              - Exists
                              - DoesNotExist
                            description: How the label relates to the values.
                          values:
                            description: For In and NotIn.
                            maxItems: 1024
                            type: array
                            items:
                              type: string
                              maxLength: 63
                        required:
                          - key
                          - operator
                        x-kubernetes-validations:
                          - rule: (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)
                            message: In and NotIn need values; Exists and DoesNotExist take none
                  description: Which nodes may hold blocks.
                maxBlocksPerNode:
                  default: 1
                  description: How many blocks of a stripe one node may hold, where its zone is too small to avoid it.
                  type: integer
                  minimum: 1
                  maximum: 127
                maxOvercommit:
                  description: Volumes are not made or grown once their sizes add up to this many times the pool's capacity.
                  type: number
                  minimum: 0.01
                  maximum: 1000
                repair:
                  default: {}
                  type: object
                  properties:
                    after:
                      default: 10m
                      description: How long a node may be down before its slots go to others.
                      type: string
                      maxLength: 32
                      pattern: ^(0|([0-9]+(\.[0-9]+)?(ms|s|m|h))+)$
                    bandwidthPerNode:
                      default: 200Mi
                      anyOf:
                        - type: integer
                        - type: string
                      description: Bytes a second that a node sends, and receives, for repair.
                      pattern: ^([0-9]+(?:\.[0-9]+)?)(Ki|Mi|Gi|Ti|Pi|Ei|k|M|G|T|P|E|[eE][0-9]{1,2})?$
                      maxLength: 32
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                        - rule: "!quantity(string(self)).isLessThan(quantity('4Ki')) && !quantity(string(self)).isGreaterThan(quantity('1Ti'))"
                          message: must be a quantity from 4Ki to 1Ti
                  description: When and how fast lost blocks are rebuilt.
                scrub:
                  default: {}
                  type: object
                  properties:
                    every:
                      default: 168h
                      description: From the start of one pass to the next. 0 turns it off.
                      type: string
                      maxLength: 32
                      pattern: ^(0|([0-9]+(\.[0-9]+)?(ms|s|m|h))+)$
                    bandwidthPerNode:
                      default: 200Mi
                      anyOf:
                        - type: integer
                        - type: string
                      description: The most bytes a second that a node checks. It goes only as fast as the period needs.
                      pattern: ^([0-9]+(?:\.[0-9]+)?)(Ki|Mi|Gi|Ti|Pi|Ei|k|M|G|T|P|E|[eE][0-9]{1,2})?$
                      maxLength: 32
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                        - rule: "!quantity(string(self)).isLessThan(quantity('4Ki')) && !quantity(string(self)).isGreaterThan(quantity('1Ti'))"
                          message: must be a quantity from 4Ki to 1Ti
                  description: How often and how fast every block is checked.
              required:
                - code
              description: The code, and the nodes to keep it on.
              x-kubernetes-validations:
                - rule: size(self.zones) == 0 || size(self.zones) >= self.code.zones
                  message: zones must be empty, or name at least code.zones zones
            status:
              type: object
              properties:
                id:
                  type: string
                  pattern: ^[0-9a-f]{24}$
                  description: The pool's id, as its disks know it.
                code:
                  type: string
                  description: The code, as k-of-n.
                epoch:
                  type: integer
                  minimum: 0
                  description: The epoch of the placement.
                format:
                  type: object
                  properties:
                    written:
                      type: integer
                      minimum: 0
                      description: The format of new data. While it is 1, unilrc can be rolled back.
                    olderDisks:
                      type: integer
                      minimum: 0
                      description: The disks within reach that have yet to move all their blocks to it.
                  required:
                    - written
                    - olderDisks
                  description: The storage format.
                groups:
                  type: array
                  items:
                    type: object
                    properties:
                      zones:
                        type: array
                        items:
                          type: string
                        description: The zones that hold the group.
                    required:
                      - zones
                  description: Where each local group lives.
                health:
                  type: string
                  enum:
                    - Healthy
                    - Degraded
                    - Unavailable
                  description: Healthy when no block and no journal's copy is missing, Degraded when some are, Unavailable when data
                    cannot be read.
                missingBlocks:
                  type: integer
                  minimum: 0
                  description: Blocks that are lost or out of reach.
                missingJournalCopies:
                  type: integer
                  minimum: 0
                  description: Copies of volumes' journals that are lost or out of reach.
                survives:
                  type: object
                  properties:
                    nodes:
                      type: integer
                      minimum: 0
                      description: Any this many more nodes can be lost at once.
                    zones:
                      type: integer
                      minimum: 0
                      description: 1 if any one more zone can be lost, else 0.
                  required:
                    - nodes
                    - zones
                  description: The losses that the stripes and the volumes' journals can all still take.
                capacity:
                  type: string
                  description: How much data fits, as text.
                capacityBytes:
                  type: integer
                  minimum: 0
                  description: How much data fits on the disks when they are empty.
                freeBytes:
                  type: integer
                  minimum: 0
                  description: How much more data fits, to within 1% of the capacity.
                space:
                  type: object
                  properties:
                    provisionedBytes:
                      type: integer
                      minimum: 0
                      description: The sum of the volumes' sizes.
                    logicalBytes:
                      type: integer
                      minimum: 0
                      description: The data that they hold, as it was written.
                    rawBytes:
                      type: integer
                      minimum: 0
                      description: What that takes on the disks, with snapshots, garbage and parities.
                    ratio:
                      description: Raw bytes for each logical one. Three replicas take 3.
                      type: number
                    overcommit:
                      type: number
                      description: The volumes' sizes over the pool's capacity.
                  required:
                    - provisionedBytes
                    - logicalBytes
                    - rawBytes
                    - overcommit
                  description: What its volumes take, to within 1%.
                repair:
                  type: object
                  properties:
                    rebuiltBytes:
                      type: integer
                      minimum: 0
                      description: Bytes of blocks that were rebuilt or moved.
                    inZoneBytes:
                      type: integer
                      minimum: 0
                      description: Bytes on repair connections inside a zone.
                    crossZoneBytes:
                      type: integer
                      minimum: 0
                      description: Bytes on repair connections between zones.
                  required:
                    - rebuiltBytes
                    - inZoneBytes
                    - crossZoneBytes
                  description: Totals over all nodes.
                down:
                  type: array
                  items:
                    type: object
                    properties:
                      node:
                        type: string
                        description: The node that it was last on.
                      disk:
                        type: string
                        pattern: ^[0-9a-f]{24}$
                        description: The disk.
                      since:
                        type: string
                        format: date-time
                        description: When it was first missed.
                    required:
                      - node
                      - disk
                      - since
                  description: Disks of the placement that no live agent has.
                slow:
                  type: array
                  items:
                    type: object
                    properties:
                      node:
                        type: string
                        description: The node's name.
                      disk:
                        description: The disk, if it is not the whole node that is slow.
                        type: string
                        pattern: ^[0-9a-f]{24}$
                      message:
                        type: string
                        description: How slow it was when it was named.
                    required:
                      - node
                      - message
                  description: The first 64 nodes and disks that stay far slower than their peers. They get no new journal members.
                stripes:
                  type: integer
                  minimum: 0
                  description: How many stripes it holds, to within 1%.
                rebuild:
                  type: object
                  properties:
                    doneBlocks:
                      type: integer
                      minimum: 0
                      description: Blocks rebuilt or moved since their nodes last lacked none.
                    leftBlocks:
                      type: integer
                      minimum: 0
                      description: Blocks that disks within reach have yet to get.
                    leftBytes:
                      description: Their size, if they are like those rebuilt so far.
                      type: integer
                      minimum: 0
                    stuckBlocks:
                      type: integer
                      minimum: 0
                      description: Those of them that have been tried in vain, or that their disk cannot take.
                    secondsLeft:
                      description: At the pace so far, for the node that will take longest.
                      type: integer
                      minimum: 0
                  required:
                    - doneBlocks
                    - leftBlocks
                    - stuckBlocks
                  description: The progress of repairs and moves.
                scrub:
                  type: object
                  properties:
                    request:
                      description: The last request that every node within reach has carried out.
                      type: string
                    percent:
                      description: How far the passes that are under way have come.
                      type: integer
                      minimum: 0
                    finished:
                      type: string
                      format: date-time
                      description: The oldest of the last passes of the nodes ended then.
                    neededBandwidth:
                      description: "Set while passes do not keep their period: the bytes a second that a node needs."
                      type: integer
                      minimum: 0
                    checkedBytes:
                      type: integer
                      minimum: 0
                      description: What each node's present or last pass has read.
                    damagedBlocks:
                      type: integer
                      minimum: 0
                      description: The blocks that those passes found damaged or gone.
                    inconsistentStripes:
                      type: integer
                      minimum: 0
                      description: Stripes that they found to break the code, and could not correct.
                  required:
                    - checkedBytes
                    - damagedBlocks
                    - inconsistentStripes
                  description: The progress and the findings of scrubs.
                affected:
                  type: array
                  items:
                    type: object
                    properties:
                      kind:
                        type: string
                        enum:
                          - volume
                          - object
                        description: Whether it is a volume or a stored file.
                      name:
                        type: string
                        description: Its name.
                      health:
                        type: string
                        enum:
                          - Degraded
                          - Unavailable
                        description: Whether all of it can still be read.
                    required:
                      - kind
                      - name
                      - health
                  description: The first 64 that lack blocks or copies of their journal, the worst first.
                affectedCount:
                  type: integer
                  minimum: 0
                  description: How many lack any.
                evacuations:
                  type: array
                  items:
                    type: object
                    properties:
                      node:
                        type: string
                        description: The node's name.
                      phase:
                        type: string
                        enum:
                          - Moving
                          - Done
                          - Refused
                        description: One of Moving, Done, Refused.
                      message:
                        type: string
                        description: Why.
                    required:
                      - node
                      - phase
                      - message
                  description: Nodes that have been asked to empty.
                drains:
                  type: array
                  items:
                    type: object
                    properties:
                      node:
                        type: string
                        description: The node's name.
                      phase:
                        type: string
                        enum:
                          - Held
                          - Allowed
                          - Drained
                        description: One of Held, Allowed, Drained.
                      message:
                        type: string
                        description: Why.
                    required:
                      - node
                      - phase
                      - message
                  description: The first 64 cordoned nodes that hold blocks, and an agent whose upgrade is held.
                observedGeneration:
                  description: The generation that this status is for.
                  type: integer
                conditions:
                  type: array
                  items:
                    type: object
                    properties:
                      type:
                        type: string
                        description: What the condition is about.
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                        description: Whether it holds.
                      reason:
                        type: string
                        description: The cause, in one word.
                      message:
                        type: string
                        description: The cause, and what to do.
                      observedGeneration:
                        description: The generation that it was judged for.
                        type: integer
                      lastTransitionTime:
                        type: string
                        format: date-time
                        description: When its status last changed.
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - lastTransitionTime
                  description: Ready, Degraded, Placed, NodesValid, HasRoom, ClocksAgree and ScrubOnTime, and CatalogSaved once that has
                    failed.
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
              description: What the controller last saw.
            apiVersion:
              type: string
            kind:
              type: string
          required:
            - spec
          description: A set of disks across zones that stores data in one erasure code.

---
# Source: unilrc/templates/crds.yaml
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: erasurenodes.unilrc.dev
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    kustomize.toolkit.fluxcd.io/prune: disabled
spec:
  group: unilrc.dev
  scope: Cluster
  names:
    kind: ErasureNode
    plural: erasurenodes
    singular: erasurenode
    shortNames:
      - enode
    categories:
      - unilrc
  versions:
    - name: v1alpha1
      served: true
      storage: true
      additionalPrinterColumns:
        - name: Address
          type: string
          jsonPath: .spec.address
        - name: Disk
          type: string
          jsonPath: .spec.disks[0].path
        - name: Free-Bytes
          type: integer
          jsonPath: .spec.disks[0].freeBytes
        - name: Missing
          type: integer
          jsonPath: .status.pools[0].missingBlocks
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            metadata:
              type: object
            spec:
              type: object
              properties:
                address:
                  type: string
                  description: The host and port that the agent listens on.
                format:
                  description: The newest storage format that the agent reads, and by default 1.
                  type: integer
                  minimum: 0
                disks:
                  type: array
                  items:
                    type: object
                    properties:
                      id:
                        type: string
                        pattern: ^[0-9a-f]{24}$
                        description: Made when the disk is first used. A wiped disk gets a new one.
                      path:
                        type: string
                        description: Its directory, as the agent sees it.
                      capacityBytes:
                        type: integer
                        minimum: 0
                        description: The size of its filesystem, or its part of one that several disks share.
                      freeBytes:
                        type: integer
                        minimum: 0
                        description: The room left for blocks, to within 1% of the capacity.
                      filesystem:
                        description: The type and UUID of its filesystem.
                        type: string
                      onSystem:
                        description: Set when the system uses that filesystem too.
                        type: boolean
                      sharedWith:
                        description: The node's other disks on the same filesystem.
                        type: array
                        items:
                          type: string
                      outOfInodes:
                        description: Set when it has no room because its filesystem can take no more files.
                        type: boolean
                      fault:
                        description: Why nothing is rebuilt onto it.
                        type: object
                        properties:
                          reason:
                            type: string
                            enum:
                              - Unwritable
                              - Failing
                            description: Unwritable passes when a write works. Failing is for good.
                          message:
                            type: string
                            description: The last error.
                          since:
                            type: string
                            format: date-time
                            description: When it began.
                          unwritable:
                            description: Set on a Failing disk that cannot be written either.
                            type: boolean
                        required:
                          - reason
                          - message
                          - since
                    required:
                      - id
                      - path
                      - capacityBytes
                      - freeBytes
                  description: The disks that can be read.
                missingDisks:
                  description: The directories that have no usable disk now.
                  type: array
                  items:
                    type: object
                    properties:
                      path:
                        type: string
                        description: Its directory, as the agent sees it.
                      id:
                        description: The disk that was last there.
                        type: string
                        pattern: ^[0-9a-f]{24}$
                      filesystem:
                        description: The filesystem that it was on.
                        type: string
                      message:
                        type: string
                        description: Why it cannot be used.
                    required:
                      - path
                      - message
              required:
                - address
                - disks
              description: What the node offers.
            status:
              type: object
              properties:
                pools:
                  type: array
                  items:
                    type: object
                    properties:
                      id:
                        type: string
                        pattern: ^[0-9a-f]{24}$
                        description: The pool's id.
                      name:
                        description: The pool's name, as the disks have it.
                        type: string
                      holdsData:
                        description: Whether the disks know of a volume or a stored file in it.
                        type: boolean
                      missingBlocks:
                        type: integer
                        minimum: 0
                        description: Blocks that this node should hold and has yet to rebuild.
                      repair:
                        type: object
                        properties:
                          rebuiltBytes:
                            type: integer
                            minimum: 0
                            description: Bytes of blocks that were rebuilt or moved.
                          inZoneBytes:
                            type: integer
                            minimum: 0
                            description: Bytes on repair connections inside a zone.
                          crossZoneBytes:
                            type: integer
                            minimum: 0
                            description: Bytes on repair connections between zones.
                        required:
                          - rebuiltBytes
                          - inZoneBytes
                          - crossZoneBytes
                        description: Totals for this node.
                    required:
                      - id
                      - missingBlocks
                      - repair
                  description: Repair progress in each pool.
              required:
                - pools
              description: What the agent last saw.
            apiVersion:
              type: string
            kind:
              type: string
          required:
            - spec
          description: The agent on the Node of the same name, which writes it. Its Lease says whether it is alive.

---
# Source: unilrc/templates/crds.yaml
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: erasureplacements.unilrc.dev
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    kustomize.toolkit.fluxcd.io/prune: disabled
spec:
  group: unilrc.dev
  scope: Cluster
  names:
    kind: ErasurePlacement
    plural: erasureplacements
    singular: erasureplacement
    categories:
      - unilrc
  versions:
    - name: v1alpha1
      served: true
      storage: true
      additionalPrinterColumns:
        - name: Epoch
          type: integer
          jsonPath: .spec.epoch
        - name: Zones
          type: string
          jsonPath: .spec.zones
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            metadata:
              type: object
            spec:
              type: object
              properties:
                poolId:
                  type: string
                  pattern: ^[0-9a-f]{24}$
                  description: The pool's id.
                epoch:
                  type: integer
                  minimum: 0
                  description: Goes up with every change.
                family:
                  type: string
                  enum:
                    - unilrc
                  description: The family of the code.
                code:
                  type: object
                  properties:
                    zones:
                      type: integer
                      minimum: 2
                      maximum: 15
                      description: How many zones a stripe spans. Volumes need three or more.
                    scale:
                      default: 1
                      description: Global parities in each zone. More makes the code wider.
                      type: integer
                      minimum: 1
                      maximum: 63
                    zonesPerGroup:
                      default: 1
                      description: How many zones a local group spans. Above 1 it saves space, and each repair crosses zones.
                      type: integer
                      minimum: 1
                      maximum: 15
                  required:
                    - zones
                  description: The erasure code. It cannot be changed.
                  x-kubernetes-validations:
                    - rule: self.zones % self.zonesPerGroup == 0
                      message: zonesPerGroup must divide zones
                    - rule: self.zones * (self.scale * self.zones + 1) <= 255
                      message: a stripe has zones * (scale * zones + 1) slots, and at most 255; lower zones or scale
                    - rule: self == oldSelf
                      message: the code cannot be changed; make a new pool and copy the data
                format:
                  description: The storage format that may be written, and by default 1. It never goes down.
                  type: integer
                  minimum: 1
                maxBlocksPerNode:
                  type: integer
                  minimum: 1
                  description: No node holds more slots of one set.
                zones:
                  type: array
                  items:
                    type: string
                  description: The zone for each run of consecutive slots.
                nodes:
                  type: array
                  items:
                    type: object
                    properties:
                      name:
                        type: string
                        description: The node's name.
                      zone:
                        type: string
                        description: Its zone.
                      disks:
                        type: array
                        items:
                          type: string
                          pattern: ^[0-9a-f]{24}$
                        description: Its disks' ids.
                    required:
                      - name
                      - zone
                      - disks
                  description: The nodes. Their disks are numbered from 0, in this order.
                sets:
                  type: array
                  items:
                    type: array
                    items:
                      type: integer
                  description: The stripe sets, a power of two of them. Each has a disk number for each slot.
                moves:
                  type: array
                  items:
                    minItems: 4
                    maxItems: 4
                    type: array
                    items:
                      type: integer
                  description: "Slots that are on the move: the set, the slot, the disk that it leaves, and the epoch it began in."
              required:
                - poolId
                - epoch
                - family
                - code
                - maxBlocksPerNode
                - zones
                - nodes
                - sets
                - moves
              description: Which disk holds each slot.
              x-kubernetes-validations:
                - rule: self.poolId == oldSelf.poolId
                  message: poolId cannot be changed
                - rule: self.epoch > oldSelf.epoch || self == oldSelf
                  message: a change must raise the epoch
            apiVersion:
              type: string
            kind:
              type: string
          required:
            - spec
          description: Where the stripes of the ErasurePool of the same name are kept. The controller writes it.

---
# Source: unilrc/templates/crds.yaml
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: erasureobjects.unilrc.dev
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    kustomize.toolkit.fluxcd.io/prune: disabled
spec:
  group: unilrc.dev
  scope: Cluster
  names:
    kind: ErasureObject
    plural: erasureobjects
    singular: erasureobject
    categories:
      - unilrc
  versions:
    - name: v1alpha1
      served: true
      storage: true
      additionalPrinterColumns:
        - name: Pool
          type: string
          jsonPath: .spec.pool
        - name: Object
          type: string
          jsonPath: .spec.name
        - name: Size
          type: integer
          jsonPath: .spec.root.size
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            metadata:
              type: object
            spec:
              type: object
              properties:
                pool:
                  type: string
                  description: The ErasurePool that holds it.
                name:
                  type: string
                  description: The name given to unilrc put.
                id:
                  type: string
                  pattern: ^[0-9a-f]{24}$
                  description: What its stripes know it by.
                epoch:
                  type: integer
                  minimum: 0
                  description: Raised by each put, and by the controller to end an abandoned one.
                writer:
                  description: The put in progress.
                  type: object
                  properties:
                    run:
                      type: string
                      pattern: ^[0-9a-f]{24}$
                      description: The run that may commit a root.
                    beats:
                      type: integer
                      minimum: 0
                      description: Goes up while the put is alive.
                  required:
                    - run
                    - beats
                root:
                  description: The content. There is none until the first put has finished.
                  type: object
                  properties:
                    run:
                      type: string
                      pattern: ^[0-9a-f]{24}$
                      description: The run that wrote the stripes.
                    size:
                      type: integer
                      minimum: 0
                      description: The size of the file in bytes.
                    blockBytes:
                      type: integer
                      minimum: 0
                      description: The length of the blocks in every stripe but the last.
                    checksum:
                      type: string
                      description: SHA-256 over the CRC32C of each 4 KiB of the file.
                    time:
                      type: string
                      format: date-time
                      description: When the put finished.
                  required:
                    - run
                    - size
                    - blockBytes
                    - checksum
                    - time
                settledEpoch:
                  type: integer
                  minimum: 0
                  description: The last epoch whose live list has reached the agents.
              required:
                - pool
                - name
                - id
                - epoch
                - settledEpoch
              description: The file, and who is writing it.
            apiVersion:
              type: string
            kind:
              type: string
          required:
            - spec
          description: A named file in a pool. unilrc put writes it, and deleting it frees its stripes.

---
# Source: unilrc/templates/crds.yaml
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: erasurevolumes.unilrc.dev
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    kustomize.toolkit.fluxcd.io/prune: disabled
spec:
  group: unilrc.dev
  scope: Cluster
  names:
    kind: ErasureVolume
    plural: erasurevolumes
    singular: erasurevolume
    shortNames:
      - evol
    categories:
      - unilrc
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Pool
          type: string
          jsonPath: .spec.pool
        - name: Size
          type: string
          jsonPath: .spec.size
        - name: Phase
          type: string
          jsonPath: .status.phase
        - name: Owner
          type: string
          jsonPath: .status.owner.node
        - name: Used-Bytes
          type: integer
          jsonPath: .status.usedBytes
        - name: Journal-Bytes
          type: integer
          jsonPath: .status.journalBytes
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            metadata:
              type: object
            spec:
              type: object
              properties:
                pool:
                  type: string
                  minLength: 1
                  maxLength: 253
                  description: The ErasurePool that holds it.
                  x-kubernetes-validations:
                    - rule: self == oldSelf
                      message: pool cannot be changed
                size:
                  anyOf:
                    - type: integer
                    - type: string
                  description: Its size, rounded up to 512 bytes. It can grow. Only what is written takes space.
                  pattern: ^([0-9]+(?:\.[0-9]+)?)(Ki|Mi|Gi|Ti|Pi|Ei|k|M|G|T|P|E|[eE][0-9]{1,2})?$
                  maxLength: 32
                  x-kubernetes-int-or-string: true
                  x-kubernetes-validations:
                    - rule: "!quantity(string(self)).isLessThan(quantity('4Ki')) && !quantity(string(self)).isGreaterThan(quantity('1Pi'))"
                      message: must be a quantity from 4Ki to 1Pi
                snapshot:
                  description: The ErasureSnapshot that it starts as.
                  type: string
                  minLength: 1
                  maxLength: 253
                compression:
                  description: A new volume has zstd by default, and any other keeps what it has. After a change, old data is rewritten.
                  type: string
                  enum:
                    - none
                    - lz4
                    - zstd
                encrypted:
                  description: Whether it is served only with a passphrase. A clone must be as its snapshot is.
                  type: boolean
              required:
                - pool
                - size
              description: The disk that is wanted.
              x-kubernetes-validations:
                - rule: (int(quantity(string(self.size)).asApproximateFloat()) + 511) / 512 >=
                    (int(quantity(string(oldSelf.size)).asApproximateFloat()) + 511) / 512
                  message: a volume cannot shrink
                - rule: "(has(self.snapshot) ? self.snapshot : '') == (has(oldSelf.snapshot) ? oldSelf.snapshot : '')"
                  message: snapshot cannot be changed
                - rule: (has(self.encrypted) && self.encrypted) == (has(oldSelf.encrypted) && oldSelf.encrypted)
                  message: encrypted cannot be changed; make a new volume and copy the data
            status:
              description: Where its data is, and who has it.
              type: object
              properties:
                id:
                  type: string
                  pattern: ^[0-9a-f]{24}$
                  description: What its stripes know it by.
                phase:
                  type: string
                  enum:
                    - Pending
                    - Ready
                    - Failed
                    - Retired
                  description: It can be used once it is Ready.
                message:
                  description: Why it is not Ready.
                  type: string
                awaitsRecovery:
                  description: Whether it Failed because it was restored without its status. Deleting it then frees nothing.
                  type: boolean
                epoch:
                  type: integer
                  minimum: 0
                  description: Raised by each new owner.
                owner:
                  description: The process that may change it.
                  type: object
                  properties:
                    token:
                      type: string
                      pattern: ^[0-9a-f]{24}$
                      description: Random, and known only to the process that took this epoch.
                    node:
                      type: string
                      description: Where it runs.
                    brief:
                      description: Whether it is the controller, which lets go in a moment.
                      type: boolean
                    yields:
                      description: Whether it only compacts, so that any other may take over at once.
                      type: boolean
                    mounted:
                      description: Whether it serves the pods of the Node that `node` names.
                      type: boolean
                    device:
                      description: The kind of block device that those pods have.
                      type: string
                      enum:
                        - nbd
                        - loop
                    deviceLost:
                      description: Set from the death of its device until its pods have been dealt with.
                      type: boolean
                  required:
                    - token
                    - node
                journal:
                  description: The members of its journal, which has the root while it is owned.
                  type: array
                  items:
                    type: object
                    properties:
                      id:
                        type: string
                        pattern: ^[0-9a-f]{36}$
                        description: The run that made this copy, and a count. It is never used again.
                      disk:
                        type: string
                        pattern: ^[0-9a-f]{24}$
                        description: The disk that has the copy.
                    required:
                      - id
                      - disk
                root:
                  description: Its checkpoint, while it has no journal. With neither, it is empty.
                  type: object
                  properties:
                    owner:
                      type: string
                      pattern: ^[0-9a-f]{24}$
                      description: The volume that wrote it.
                    run:
                      type: string
                      pattern: ^[0-9a-f]{24}$
                      description: The run that wrote it.
                    seq:
                      type: integer
                      minimum: 0
                      description: Its first stripe.
                    bytes:
                      type: integer
                      minimum: 0
                      description: Its length.
                    blockBytes:
                      type: integer
                      minimum: 0
                      description: The length of the blocks in every stripe but the last.
                    encrypted:
                      description: Set on a snapshot of an encrypted volume.
                      type: boolean
                  required:
                    - owner
                    - run
                    - seq
                    - bytes
                    - blockBytes
                origin:
                  description: The snapshot that it was made from, whose stripes are kept for as long as it exists.
                  type: object
                  properties:
                    volume:
                      type: string
                      pattern: ^[0-9a-f]{24}$
                      description: The id of the snapshot's volume.
                    snapshot:
                      type: string
                      pattern: ^[0-9a-f]{24}$
                      description: The snapshot's id.
                    checkpoint:
                      type: object
                      properties:
                        owner:
                          type: string
                          pattern: ^[0-9a-f]{24}$
                          description: The volume that wrote it.
                        run:
                          type: string
                          pattern: ^[0-9a-f]{24}$
                          description: The run that wrote it.
                        seq:
                          type: integer
                          minimum: 0
                          description: Its first stripe.
                        bytes:
                          type: integer
                          minimum: 0
                          description: Its length.
                        blockBytes:
                          type: integer
                          minimum: 0
                          description: The length of the blocks in every stripe but the last.
                        encrypted:
                          description: Set on a snapshot of an encrypted volume.
                          type: boolean
                      required:
                        - owner
                        - run
                        - seq
                        - bytes
                        - blockBytes
                      description: The snapshot's checkpoint.
                  required:
                    - volume
                    - snapshot
                    - checkpoint
                snapshots:
                  description: The snapshots whose stripes it keeps.
                  type: array
                  items:
                    type: string
                    pattern: ^[0-9a-f]{24}$
                formatting:
                  description: Whether it was empty, and is being given its first filesystem.
                  type: boolean
                usedBytes:
                  description: About how much of it holds data.
                  type: integer
                  minimum: 0
                journalBytes:
                  description: Flushed bytes that are in the journal and not yet in a stripe.
                  type: integer
                  minimum: 0
                compression:
                  description: What its last owner was set to compress with.
                  type: string
                  enum:
                    - none
                    - lz4
                    - zstd
                space:
                  description: About what it takes. Overwritten data is found some time after the write.
                  type: object
                  properties:
                    logicalBytes:
                      type: integer
                      minimum: 0
                      description: Its data as it was written, without what a clone shares with its snapshot.
                    compressedBytes:
                      type: integer
                      minimum: 0
                      description: The same data as it is stored, before coding.
                    snapshotBytes:
                      type: integer
                      minimum: 0
                      description: Stored data that only its snapshots and their clones hold.
                    garbageBytes:
                      type: integer
                      minimum: 0
                      description: Stored data that nothing needs, and that compaction has yet to free.
                    rawBytes:
                      type: integer
                      minimum: 0
                      description: What those three and its metadata take on the disks, with the parities.
                  required:
                    - logicalBytes
                    - compressedBytes
                    - snapshotBytes
                    - garbageBytes
                    - rawBytes
                crossZoneBytes:
                  description: Bytes between zones since it was made, up to a minute behind.
                  type: object
                  properties:
                    read:
                      type: integer
                      minimum: 0
                      description: Data and map read for its users.
                    write:
                      type: integer
                      minimum: 0
                      description: New data, with its parities.
                    journal:
                      type: integer
                      minimum: 0
                      description: Flushed writes, for its journal's members.
                    upkeep:
                      type: integer
                      minimum: 0
                      description: What compaction read and wrote, and its checkpoints.
                  required:
                    - read
                    - write
                    - journal
                    - upkeep
                upkeepDue:
                  description: Whether it was released with work left, which the controller then does.
                  type: boolean
              required:
                - id
                - phase
                - epoch
            apiVersion:
              type: string
            kind:
              type: string
          required:
            - spec
          description: A thin block device in a pool.

---
# Source: unilrc/templates/crds.yaml
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: erasuresnapshots.unilrc.dev
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    kustomize.toolkit.fluxcd.io/prune: disabled
spec:
  group: unilrc.dev
  scope: Cluster
  names:
    kind: ErasureSnapshot
    plural: erasuresnapshots
    singular: erasuresnapshot
    shortNames:
      - esnap
    categories:
      - unilrc
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Volume
          type: string
          jsonPath: .spec.volume
        - name: Phase
          type: string
          jsonPath: .status.phase
        - name: Size
          type: integer
          jsonPath: .status.size
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            metadata:
              type: object
            spec:
              type: object
              properties:
                volume:
                  type: string
                  minLength: 1
                  maxLength: 253
                  description: The ErasureVolume to take it of.
              required:
                - volume
              description: What to take.
              x-kubernetes-validations:
                - rule: self == oldSelf
                  message: the volume cannot be changed
            status:
              description: What was taken.
              type: object
              properties:
                phase:
                  type: string
                  enum:
                    - Pending
                    - Ready
                    - Failed
                  description: It can be used once it is Ready.
                message:
                  description: Why it is not Ready.
                  type: string
                awaitsRecovery:
                  description: Whether it Failed because it was restored without its status. Deleting it then frees nothing.
                  type: boolean
                id:
                  description: What the volume's root knows it by.
                  type: string
                  pattern: ^[0-9a-f]{24}$
                volumeId:
                  description: The volume's id.
                  type: string
                  pattern: ^[0-9a-f]{24}$
                volumeName:
                  description: What the volume is called now, if a recovery renamed it.
                  type: string
                pool:
                  description: The ErasurePool that holds it.
                  type: string
                size:
                  description: The volume's size in bytes when it was taken.
                  type: integer
                  minimum: 0
                checkpoint:
                  description: Its content.
                  type: object
                  properties:
                    owner:
                      type: string
                      pattern: ^[0-9a-f]{24}$
                      description: The volume that wrote it.
                    run:
                      type: string
                      pattern: ^[0-9a-f]{24}$
                      description: The run that wrote it.
                    seq:
                      type: integer
                      minimum: 0
                      description: Its first stripe.
                    bytes:
                      type: integer
                      minimum: 0
                      description: Its length.
                    blockBytes:
                      type: integer
                      minimum: 0
                      description: The length of the blocks in every stripe but the last.
                    encrypted:
                      description: Set on a snapshot of an encrypted volume.
                      type: boolean
                  required:
                    - owner
                    - run
                    - seq
                    - bytes
                    - blockBytes
              required:
                - phase
            apiVersion:
              type: string
            kind:
              type: string
          required:
            - spec
          description: A volume's content at one moment. It outlives the volume, and volumes made from it outlive it.

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {"name":"unilrc-agent"}
rules:
  - {"apiGroups":["unilrc.dev"],"resources":["erasurepools","erasureplacements"],"verbs":["list","watch"]}
  - {"apiGroups":["unilrc.dev"],"resources":["erasurenodes"],"verbs":["get","list","watch","create","update"]}

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {"name":"unilrc-controller"}
rules:
  - {"apiGroups":[""],"resources":["nodes"],"verbs":["list","watch"]}
  - {"apiGroups":[""],"resources":["events"],"verbs":["create"]}
  - {"apiGroups":["unilrc.dev"],"resources":["erasurepools"],"verbs":["get","list","watch","update"]}
  - {"apiGroups":["unilrc.dev"],"resources":["erasureplacements","erasurevolumes"],"verbs":["get","list","watch","create","update","delete"]}
  - {"apiGroups":["unilrc.dev"],"resources":["erasuresnapshots"],"verbs":["get","list","watch","update"]}
  - {"apiGroups":["unilrc.dev"],"resources":["erasurepools/status","erasurevolumes/status","erasuresnapshots/status"],"verbs":["update"]}
  - {"apiGroups":["unilrc.dev"],"resources":["erasureobjects"],"verbs":["get","list","watch","update","delete"]}
  - {"apiGroups":["unilrc.dev"],"resources":["erasurenodes"],"verbs":["list","watch","delete"]}
  - {"apiGroups":["storage.k8s.io"],"resources":["storageclasses"],"verbs":["list","watch","create"]}
  - {"apiGroups":["snapshot.storage.k8s.io"],"resources":["volumesnapshotclasses"],"verbs":["list","create"]}
  - {"apiGroups":["admissionregistration.k8s.io"],"resourceNames":["unilrc"],"resources":["validatingwebhookconfigurations"],"verbs":["list","watch","update"]}
  - {"apiGroups":["unilrc.dev"],"resources":["erasurepools","erasuresnapshots","erasureobjects"],"verbs":["create"]}
  - {"apiGroups":["unilrc.dev"],"resources":["erasurenodes"],"verbs":["get","update"]}
  - {"apiGroups":[""],"resources":["persistentvolumes"],"verbs":["get","list","watch","create"]}
  - {"apiGroups":[""],"resources":["pods"],"verbs":["list","delete"]}

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {"name":"unilrc-csi-controller"}
rules:
  - {"apiGroups":["unilrc.dev"],"resources":["erasurepools"],"verbs":["list"]}
  - {"apiGroups":["unilrc.dev"],"resources":["erasurevolumes"],"verbs":["get","list","create","update","delete"]}
  - {"apiGroups":["unilrc.dev"],"resources":["erasuresnapshots"],"verbs":["get","create","update","delete"]}
  - {"apiGroups":[""],"resources":["persistentvolumes"],"verbs":["get","list","watch","create","patch","delete"]}
  - {"apiGroups":[""],"resources":["persistentvolumeclaims"],"verbs":["get","list","watch","update"]}
  - {"apiGroups":[""],"resources":["persistentvolumeclaims/status"],"verbs":["patch"]}
  - {"apiGroups":[""],"resources":["events"],"verbs":["create","patch"]}
  - {"apiGroups":["storage.k8s.io"],"resources":["storageclasses","volumeattributesclasses"],"verbs":["get","list","watch"]}
  - {"apiGroups":["snapshot.storage.k8s.io"],"resources":["volumesnapshotclasses"],"verbs":["get","list","watch"]}
  - {"apiGroups":["snapshot.storage.k8s.io"],"resources":["volumesnapshots"],"verbs":["get","list","watch","update"]}
  - {"apiGroups":["snapshot.storage.k8s.io"],"resources":["volumesnapshotcontents"],"verbs":["get","list","watch","update","patch"]}
  - {"apiGroups":["snapshot.storage.k8s.io"],"resources":["volumesnapshotcontents/status"],"verbs":["update","patch"]}

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {"name":"unilrc-engine"}
rules:
  - {"apiGroups":[""],"resources":["nodes"],"verbs":["get"]}
  - {"apiGroups":["unilrc.dev"],"resources":["erasurepools"],"verbs":["list"]}
  - {"apiGroups":["unilrc.dev"],"resources":["erasurenodes"],"verbs":["list","watch"]}
  - {"apiGroups":["unilrc.dev"],"resources":["erasuresnapshots"],"verbs":["list","watch","update"]}
  - {"apiGroups":["unilrc.dev"],"resources":["erasureplacements","erasurevolumes"],"verbs":["get","list","watch"]}
  - {"apiGroups":["unilrc.dev"],"resources":["erasurevolumes/status","erasuresnapshots/status"],"verbs":["update"]}

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {"name":"unilrc-agent"}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: unilrc-agent }
subjects: [{ kind: ServiceAccount, name: unilrc-agent, namespace: "unilrc-system" }]

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {"name":"unilrc-controller"}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: unilrc-controller }
subjects: [{ kind: ServiceAccount, name: unilrc-controller, namespace: "unilrc-system" }]

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {"name":"unilrc-csi-controller"}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: unilrc-csi-controller }
subjects: [{ kind: ServiceAccount, name: unilrc-csi-controller, namespace: "unilrc-system" }]

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {"name":"unilrc-engine"}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: unilrc-engine }
subjects: [{ kind: ServiceAccount, name: unilrc-engine, namespace: "unilrc-system" }]

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {"name":"unilrc-agent","namespace":"unilrc-system"}
rules:
  - {"apiGroups":["coordination.k8s.io"],"resources":["leases"],"verbs":["get","create","update"]}
  - {"apiGroups":[""],"resourceNames":["unilrc-agent-tls"],"resources":["secrets"],"verbs":["list","watch"]}
  - {"apiGroups":["security.openshift.io"],"resourceNames":["privileged"],"resources":["securitycontextconstraints"],"verbs":["use"]}

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {"name":"unilrc-controller","namespace":"unilrc-system"}
rules:
  - {"apiGroups":[""],"resources":["pods"],"verbs":["list","watch","create","update","delete"]}
  - {"apiGroups":[""],"resources":["podtemplates"],"verbs":["list","watch"]}
  - {"apiGroups":["apps"],"resourceNames":["unilrc-agent"],"resources":["daemonsets"],"verbs":["get"]}
  - {"apiGroups":["apps"],"resources":["controllerrevisions"],"verbs":["list","watch"]}
  - {"apiGroups":["policy"],"resources":["poddisruptionbudgets"],"verbs":["get","list","watch","create","update","delete"]}
  - {"apiGroups":["coordination.k8s.io"],"resources":["leases"],"verbs":["get","list","watch","create","update","delete"]}
  - {"apiGroups":[""],"resources":["secrets"],"verbs":["create"]}
  - {"apiGroups":[""],"resourceNames":["unilrc-ca","unilrc-tls","unilrc-agent-tls","unilrc-engine-tls"],"resources":["secrets"],"verbs":["get","list","watch","update"]}
  - {"apiGroups":["security.openshift.io"],"resourceNames":["nonroot-v2"],"resources":["securitycontextconstraints"],"verbs":["use"]}
  - {"apiGroups":[""],"resources":["namespaces"],"verbs":["get","update"]}

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {"name":"unilrc-csi-controller","namespace":"unilrc-system"}
rules:
  - {"apiGroups":["coordination.k8s.io"],"resources":["leases"],"verbs":["get","create","update"]}
  - {"apiGroups":["security.openshift.io"],"resourceNames":["nonroot-v2"],"resources":["securitycontextconstraints"],"verbs":["use"]}

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {"name":"unilrc-csi-node","namespace":"unilrc-system"}
rules:
  - {"apiGroups":["security.openshift.io"],"resourceNames":["privileged"],"resources":["securitycontextconstraints"],"verbs":["use"]}

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {"name":"unilrc-engine","namespace":"unilrc-system"}
rules:
  - {"apiGroups":["coordination.k8s.io"],"resources":["leases"],"verbs":["get","create","update"]}
  - {"apiGroups":[""],"resourceNames":["unilrc-engine-tls"],"resources":["secrets"],"verbs":["list","watch"]}
  - {"apiGroups":["security.openshift.io"],"resourceNames":["privileged"],"resources":["securitycontextconstraints"],"verbs":["use"]}

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {"name":"unilrc-guard","namespace":"unilrc-system"}
rules:
  - {"apiGroups":["security.openshift.io"],"resourceNames":["nonroot-v2"],"resources":["securitycontextconstraints"],"verbs":["use"]}

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {"name":"unilrc-holder","namespace":"unilrc-system"}
rules:
  - {"apiGroups":["security.openshift.io"],"resourceNames":["privileged"],"resources":["securitycontextconstraints"],"verbs":["use"]}

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {"name":"unilrc-agent","namespace":"unilrc-system"}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: unilrc-agent }
subjects: [{ kind: ServiceAccount, name: unilrc-agent, namespace: "unilrc-system" }]

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {"name":"unilrc-controller","namespace":"unilrc-system"}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: unilrc-controller }
subjects: [{ kind: ServiceAccount, name: unilrc-controller, namespace: "unilrc-system" }]

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {"name":"unilrc-csi-controller","namespace":"unilrc-system"}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: unilrc-csi-controller }
subjects: [{ kind: ServiceAccount, name: unilrc-csi-controller, namespace: "unilrc-system" }]

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {"name":"unilrc-csi-node","namespace":"unilrc-system"}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: unilrc-csi-node }
subjects: [{ kind: ServiceAccount, name: unilrc-csi-node, namespace: "unilrc-system" }]

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {"name":"unilrc-engine","namespace":"unilrc-system"}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: unilrc-engine }
subjects: [{ kind: ServiceAccount, name: unilrc-engine, namespace: "unilrc-system" }]

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {"name":"unilrc-guard","namespace":"unilrc-system"}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: unilrc-guard }
subjects: [{ kind: ServiceAccount, name: unilrc-guard, namespace: "unilrc-system" }]

---
# Source: unilrc/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {"name":"unilrc-holder","namespace":"unilrc-system"}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: unilrc-holder }
subjects: [{ kind: ServiceAccount, name: unilrc-holder, namespace: "unilrc-system" }]

---
# Source: unilrc/templates/controller.yaml
apiVersion: v1
kind: Service
metadata:
  name: unilrc-webhook
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: webhook }
spec:
  selector: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: controller }
  ports: [{ name: webhook, port: 443, targetPort: webhook }]

---
# Source: unilrc/templates/agent.yaml
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: unilrc-agent
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: agent }
spec:
  selector: { matchLabels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: agent } }
  # The controller replaces outdated pods, each when the pools can do without it.
  updateStrategy: { type: OnDelete }
  template:
    metadata: { labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: agent } }
    spec:
      serviceAccountName: unilrc-agent
      priorityClassName: "system-node-critical"
      nodeSelector: {"kubernetes.io/os":"linux"}
      tolerations: []
      enableServiceLinks: false
      containers:
        - name: agent
          image: "unilrc:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - agent
            - --port=7420
            - --health-port=7421
            - --state-dir=/state
            - --log-level=info
            - --system-reserve=20
            - "--disk=/host/var/lib/unilrc/disk"
          ports: [{ name: blocks, containerPort: 7420 }, { name: metrics, containerPort: 7421 }]
          resources: {"requests":{"cpu":"100m","memory":"256Mi"}}
          env:
            - { name: UNILRC_NAMESPACE, valueFrom: { fieldRef: { fieldPath: metadata.namespace } } }
            - { name: NODE_NAME, valueFrom: { fieldRef: { fieldPath: spec.nodeName } } }
            - { name: UV_THREADPOOL_SIZE, value: '20' }
            - { name: POD_IP, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
            - { name: NODE_OPTIONS, value: --max-semi-space-size=4 }
          livenessProbe: { httpGet: { path: /healthz, port: 7421 }, periodSeconds: 20, timeoutSeconds: 15, failureThreshold: 6 }
          readinessProbe: { httpGet: { path: /readyz, port: 7421 }, periodSeconds: 3, timeoutSeconds: 10, failureThreshold: 5 }
          securityContext:
            runAsUser: 0
            runAsNonRoot: false
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
            seLinuxOptions: { type: spc_t }
          volumeMounts:
            - { name: state, mountPath: /state }
            - { name: disk-0, mountPath: "/host/var/lib/unilrc/disk", mountPropagation: HostToContainer }
      volumes:
        - name: disk-0
          hostPath: { path: "/var/lib/unilrc/disk", type: DirectoryOrCreate }
        - name: state
          hostPath: { path: "/var/lib/unilrc-agent", type: DirectoryOrCreate }

---
# Source: unilrc/templates/csi-node.yaml
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: unilrc-csi-node
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: csi-node }
spec:
  selector: { matchLabels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: csi-node } }
  updateStrategy: { type: RollingUpdate, rollingUpdate: { maxUnavailable: 34% } }
  template:
    metadata: { labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: csi-node } }
    spec:
      serviceAccountName: unilrc-csi-node
      automountServiceAccountToken: false
      priorityClassName: "system-node-critical"
      nodeSelector: {"kubernetes.io/os":"linux"}
      tolerations: [{"operator":"Exists"}]
      enableServiceLinks: false
      containers:
        - name: csi
          image: "unilrc:0.1.0"
          imagePullPolicy: IfNotPresent
          args: [csi, --socket=/csi/csi.sock, --node=$(NODE_NAME), --attach=auto, --health-port=7421, --log-level=info]
          resources: {"requests":{"cpu":"10m","memory":"96Mi"}}
          env:
            - { name: UNILRC_NAMESPACE, valueFrom: { fieldRef: { fieldPath: metadata.namespace } } }
            - { name: NODE_NAME, valueFrom: { fieldRef: { fieldPath: spec.nodeName } } }
            - { name: UV_THREADPOOL_SIZE, value: '16' }
            - { name: POD_IP, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
          livenessProbe: { httpGet: { path: /healthz, port: 7421 }, periodSeconds: 20, timeoutSeconds: 15, failureThreshold: 6 }
          readinessProbe: { httpGet: { path: /readyz, port: 7421 }, periodSeconds: 3, timeoutSeconds: 10, failureThreshold: 5 }
          securityContext: { privileged: true, runAsUser: 0 }
          volumeMounts:
            - { name: socket, mountPath: /csi }
            - { name: run, mountPath: /run/unilrc }
            - { name: dev, mountPath: /dev }
            - { name: kubelet, mountPath: "/var/lib/kubelet", mountPropagation: Bidirectional }
        - name: registrar
          image: "registry.k8s.io/sig-storage/csi-node-driver-registrar:v2.18.0"
          args:
            - --csi-address=/csi/csi.sock
            - "--kubelet-registration-path=/var/lib/kubelet/plugins/csi.unilrc.dev/csi.sock"
          resources: {"requests":{"cpu":"5m","memory":"32Mi"}}
          securityContext:
            runAsUser: 0
            runAsNonRoot: false
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
            seLinuxOptions: { type: spc_t }
          volumeMounts:
            - { name: socket, mountPath: /csi }
            - { name: registration, mountPath: /registration }
      volumes:
        - { name: socket, hostPath: { path: "/var/lib/kubelet/plugins/csi.unilrc.dev", type: DirectoryOrCreate } }
        - { name: registration, hostPath: { path: "/var/lib/kubelet/plugins_registry", type: Directory } }
        - { name: kubelet, hostPath: { path: "/var/lib/kubelet", type: Directory } }
        - { name: run, hostPath: { path: "/run/unilrc", type: DirectoryOrCreate } }
        - { name: dev, hostPath: { path: /dev, type: Directory } }

---
# Source: unilrc/templates/engine.yaml
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: unilrc-engine
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: engine }
spec:
  selector: { matchLabels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: engine } }
  # The new pod is running before the old one stops, so I/O does not wait for an image.
  updateStrategy: { type: RollingUpdate, rollingUpdate: { maxSurge: 34%, maxUnavailable: 0 } }
  template:
    metadata:
      labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: engine }
      annotations: { kubectl.kubernetes.io/default-container: engine }
    spec:
      serviceAccountName: unilrc-engine
      priorityClassName: "system-node-critical"
      nodeSelector: {"kubernetes.io/os":"linux"}
      tolerations: [{"operator":"Exists"}]
      enableServiceLinks: false
      containers:
        - name: engine
          image: "unilrc:0.1.0"
          imagePullPolicy: IfNotPresent
          command: [unilrc-holder, exec, unilrc, engine, --health-port=7421, --log-level=info, --memory=512Mi]
          ports: [{ name: metrics, containerPort: 7421 }]
          resources: {"requests":{"cpu":"100m","memory":"512Mi"}}
          env:
            - { name: UNILRC_NAMESPACE, valueFrom: { fieldRef: { fieldPath: metadata.namespace } } }
            - { name: NODE_NAME, valueFrom: { fieldRef: { fieldPath: spec.nodeName } } }
            - { name: UV_THREADPOOL_SIZE, value: '64' }
            - { name: POD_IP, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
          livenessProbe: { httpGet: { path: /healthz, port: 7421 }, periodSeconds: 20, timeoutSeconds: 15, failureThreshold: 6 }
          readinessProbe: { httpGet: { path: /readyz, port: 7421 }, periodSeconds: 3, timeoutSeconds: 10, failureThreshold: 5 }
          # It needs CAP_SYS_RESOURCE for one call, and then drops every capability. Asking for that one by name
          # would keep the pod from starting on a host that withholds it.
          securityContext: { privileged: true, runAsUser: 0, readOnlyRootFilesystem: true }
          volumeMounts:
            - { name: run, mountPath: /run/unilrc }
            - { name: state, mountPath: /var/lib/unilrc/engine }
        # It connects the kernel's nbd devices to the engine, and so has the capabilities that the engine gives up.
        - name: nbd
          image: "unilrc:0.1.0"
          imagePullPolicy: IfNotPresent
          command: [unilrc-holder, attach, /run/unilrc, /host/proc/1]
          resources: {"requests":{"cpu":"5m","memory":"16Mi"}}
          securityContext: { privileged: true, runAsUser: 0, readOnlyRootFilesystem: true }
          volumeMounts:
            - { name: run, mountPath: /run/unilrc }
            - { name: proc, mountPath: /host/proc, readOnly: true }
      volumes:
        - { name: proc, hostPath: { path: /proc, type: Directory } }
        - { name: run, hostPath: { path: "/run/unilrc", type: DirectoryOrCreate } }
        - { name: state, hostPath: { path: "/var/lib/unilrc/engine", type: DirectoryOrCreate } }

---
# Source: unilrc/templates/holder.yaml
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: unilrc-holder-fc51392b
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: holder }
spec:
  selector:
    matchLabels: { app.kubernetes.io/component: holder, unilrc.dev/revision: "fc51392b" }
  template:
    metadata:
      labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: holder, unilrc.dev/revision: "fc51392b" }
    spec:
      serviceAccountName: unilrc-holder
      automountServiceAccountToken: false
      hostNetwork: true
      terminationGracePeriodSeconds: 315360000
      priorityClassName: "system-node-critical"
      nodeSelector: {"kubernetes.io/os":"linux"}
      tolerations: [{"operator":"Exists"}]
      enableServiceLinks: false
      containers:
        - name: holder
          image: "unilrc:0.1.0"
          imagePullPolicy: IfNotPresent
          command: [unilrc-holder, hold, /run/unilrc]
          resources: {"requests":{"cpu":"50m","memory":"96Mi"}}
          securityContext: { privileged: true, runAsUser: 0 }
          volumeMounts: [{ name: run, mountPath: /run/unilrc }]
      volumes:
        - { name: run, hostPath: { path: "/run/unilrc", type: DirectoryOrCreate } }

---
# Source: unilrc/templates/controller.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: unilrc-controller
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: controller }
spec:
  replicas: 2
  selector: { matchLabels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: controller } }
  template:
    metadata: { labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: controller } }
    spec:
      serviceAccountName: unilrc-controller
      priorityClassName: "system-cluster-critical"
      nodeSelector: {"kubernetes.io/os":"linux"}
      tolerations: []
      enableServiceLinks: false
      topologySpreadConstraints:
        - topologyKey: "topology.kubernetes.io/zone"
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: { matchLabels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: controller } }
          matchLabelKeys: [pod-template-hash]
      containers:
        - name: controller
          image: "unilrc:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - controller
            - --webhook-port=9443
            - --health-port=7421
            - --log-level=info
            - --label-namespace
            - --restart-broken-pods
          ports: [{ name: webhook, containerPort: 9443 }, { name: metrics, containerPort: 7421 }]
          resources: {"requests":{"cpu":"50m","memory":"208Mi"}}
          env:
            - { name: UNILRC_NAMESPACE, valueFrom: { fieldRef: { fieldPath: metadata.namespace } } }
            - { name: NODE_NAME, valueFrom: { fieldRef: { fieldPath: spec.nodeName } } }
            - { name: UV_THREADPOOL_SIZE, value: '16' }
            - { name: POD_IP, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
          livenessProbe: { httpGet: { path: /healthz, port: 7421 }, periodSeconds: 20, timeoutSeconds: 15, failureThreshold: 6 }
          readinessProbe: { httpGet: { path: /readyz, port: 7421 }, periodSeconds: 3, timeoutSeconds: 10, failureThreshold: 5 }
          securityContext:
            runAsUser: 65532
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }

---
# Source: unilrc/templates/csi-controller.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: unilrc-csi-controller
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: csi-controller }
spec:
  replicas: 2
  selector: { matchLabels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: csi-controller } }
  template:
    metadata: { labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: csi-controller } }
    spec:
      serviceAccountName: unilrc-csi-controller
      priorityClassName: "system-cluster-critical"
      nodeSelector: {"kubernetes.io/os":"linux"}
      tolerations: []
      enableServiceLinks: false
      topologySpreadConstraints:
        - topologyKey: "topology.kubernetes.io/zone"
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: { matchLabels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: csi-controller } }
          matchLabelKeys: [pod-template-hash]
      containers:
        - name: csi
          image: "unilrc:0.1.0"
          imagePullPolicy: IfNotPresent
          args: [csi, --socket=/csi/csi.sock, --health-port=7421, --log-level=info]
          resources: {"requests":{"cpu":"10m","memory":"152Mi"}}
          env:
            - { name: UNILRC_NAMESPACE, valueFrom: { fieldRef: { fieldPath: metadata.namespace } } }
            - { name: NODE_NAME, valueFrom: { fieldRef: { fieldPath: spec.nodeName } } }
            - { name: UV_THREADPOOL_SIZE, value: '16' }
            - { name: POD_IP, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
          livenessProbe: { httpGet: { path: /healthz, port: 7421 }, periodSeconds: 20, timeoutSeconds: 15, failureThreshold: 6 }
          readinessProbe: { httpGet: { path: /readyz, port: 7421 }, periodSeconds: 3, timeoutSeconds: 10, failureThreshold: 5 }
          securityContext:
            runAsUser: 65532
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          volumeMounts: [{ name: socket, mountPath: /csi }]
        - name: provisioner
          image: "registry.k8s.io/sig-storage/csi-provisioner:v6.4.1"
          args: ["--csi-address=/csi/csi.sock","--leader-election","--timeout=100s","--retry-interval-max=30s","--default-fstype=ext4"]
          resources: {"requests":{"cpu":"5m","memory":"32Mi"}}
          securityContext:
            runAsUser: 65532
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          volumeMounts: [{ name: socket, mountPath: /csi }]
        - name: resizer
          image: "registry.k8s.io/sig-storage/csi-resizer:v2.3.1"
          args: ["--csi-address=/csi/csi.sock","--leader-election","--timeout=100s","--retry-interval-max=30s","--handle-volume-inuse-error=false"]
          resources: {"requests":{"cpu":"5m","memory":"32Mi"}}
          securityContext:
            runAsUser: 65532
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          volumeMounts: [{ name: socket, mountPath: /csi }]
        - name: snapshotter
          image: "registry.k8s.io/sig-storage/csi-snapshotter:v8.7.0"
          args: ["--csi-address=/csi/csi.sock","--leader-election","--timeout=100s","--retry-interval-max=30s"]
          resources: {"requests":{"cpu":"5m","memory":"32Mi"}}
          securityContext:
            runAsUser: 65532
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          volumeMounts: [{ name: socket, mountPath: /csi }]
      volumes: [{ name: socket, emptyDir: {} }]

---
# Source: unilrc/templates/webhook.yaml
# The controller fills in caBundle. Its own writes are not sent here, so a repair never waits for the webhook.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata: { name: unilrc }
webhooks:
  - name: advice.unilrc.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    timeoutSeconds: 10
    clientConfig: { service: { name: unilrc-webhook, namespace: "unilrc-system" } }
    failurePolicy: Ignore
    matchConditions: [{ name: others, expression: "request.userInfo.username != 'system:serviceaccount:unilrc-system:unilrc-controller'" }]
    rules:
      - { apiGroups: [unilrc.dev], apiVersions: [v1alpha1], resources: [erasurepools], operations: [CREATE, UPDATE] }
  - name: guard.unilrc.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    timeoutSeconds: 10
    clientConfig: { service: { name: unilrc-webhook, namespace: "unilrc-system" } }
    failurePolicy: Fail
    matchConditions: [{ name: others, expression: "request.userInfo.username != 'system:serviceaccount:unilrc-system:unilrc-controller'" }]
    rules:
      - { apiGroups: [unilrc.dev], apiVersions: [v1alpha1], resources: [erasureplacements], operations: [CREATE, UPDATE, DELETE] }
      - { apiGroups: [unilrc.dev], apiVersions: [v1alpha1], resources: [erasurepools], operations: [DELETE] }
  - name: definitions.unilrc.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    timeoutSeconds: 10
    clientConfig: { service: { name: unilrc-webhook, namespace: "unilrc-system" } }
    failurePolicy: Fail
    matchConditions: [{ name: ours, expression: "oldObject.metadata.name.endsWith('.unilrc.dev')" }]
    rules:
      - { apiGroups: [apiextensions.k8s.io], apiVersions: [v1], resources: [customresourcedefinitions], operations: [DELETE] }
  # Where the budgets hold a drain, this only adds the reason to what kubectl prints.
  # It has no namespaceSelector: AKS edits that field, which would then conflict with each upgrade.
  - name: drains.unilrc.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    timeoutSeconds: 10
    clientConfig: { service: { name: unilrc-webhook, namespace: "unilrc-system" } }
    failurePolicy: Ignore
    matchConditions:
      - name: guards
        expression: "request.namespace == 'unilrc-system' && request.name.startsWith('unilrc-guard-')"
    rules:
      - { apiGroups: [''], apiVersions: [v1], resources: [pods/eviction], operations: [CREATE] }

---
# Source: unilrc/templates/csi-controller.yaml
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata: { name: csi.unilrc.dev }
spec:
  # A pod that moves never waits for a forced detach. The driver itself keeps a volume to one node.
  attachRequired: false
  fsGroupPolicy: File
  volumeLifecycleModes: [Persistent]

---
# Source: unilrc/templates/guard.yaml
# The controller makes a pod of this on each node that holds blocks, with a PodDisruptionBudget that holds drains.
apiVersion: v1
kind: PodTemplate
metadata:
  name: unilrc-guard
  namespace: "unilrc-system"
  labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: guard }
  annotations: { unilrc.dev/held-by: budget }
template:
  metadata: { labels: { app.kubernetes.io/name: unilrc, app.kubernetes.io/component: guard } }
  spec:
    serviceAccountName: unilrc-guard
    automountServiceAccountToken: false
    terminationGracePeriodSeconds: 0
    priorityClassName: "system-node-critical"
    nodeSelector: {"kubernetes.io/os":"linux"}
    tolerations: [{"effect":"NoExecute","operator":"Exists"}]
    enableServiceLinks: false
    containers:
      - name: guard
        image: "unilrc:0.1.0"
        imagePullPolicy: IfNotPresent
        command: [sleep, infinity]
        resources: {"requests":{"cpu":"1m","memory":"4Mi"}}
        securityContext:
          runAsUser: 65532
          runAsNonRoot: true
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities: { drop: [ALL] }
          seccompProfile: { type: RuntimeDefault }

---
# Source: unilrc/templates/policy.yaml
# The controller makes guard pods, adopts old holders, and makes PersistentVolumes in a recovery. Unchecked, those rights
# would give it any node.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: { name: unilrc-controller }
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - { apiGroups: [''], apiVersions: [v1], resources: [pods, persistentvolumes], operations: [CREATE, UPDATE] }
  matchConditions:
    - name: controller
      expression: "request.userInfo.username == 'system:serviceaccount:unilrc-system:unilrc-controller'"
  validations:
    - message: the controller may make PersistentVolumes of its own driver only
      expression: object.kind != 'PersistentVolume' || object.spec.?csi.?driver.orValue('') == 'csi.unilrc.dev'
    - message: the controller may write guard pods only, with no access to the host
      expression: >-
        object.kind != 'Pod' || (oldObject != null && object.spec == oldObject.spec) || (
          object.metadata.name.startsWith('unilrc-guard-') &&
          object.spec.?serviceAccountName.orValue('') == 'unilrc-guard' &&
          !object.spec.?hostNetwork.orValue(false) &&
          !object.spec.?hostPID.orValue(false) &&
          !object.spec.?hostIPC.orValue(false) &&
          object.spec.?volumes.orValue([]).all(volume, !has(volume.hostPath)) &&
          (object.spec.containers + object.spec.?initContainers.orValue([])).all(container,
            !container.?securityContext.?privileged.orValue(false) &&
            size(container.?securityContext.?capabilities.?add.orValue([])) == 0))

---
# Source: unilrc/templates/policy.yaml
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: { name: unilrc-failover }
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules: [{ apiGroups: [''], apiVersions: [v1], resources: [pods], operations: [DELETE] }]
  matchConditions:
    - name: controller
      expression: "request.userInfo.username == 'system:serviceaccount:unilrc-system:unilrc-controller' && request.namespace != 'unilrc-system'"
  validations:
    - message: outside its namespace, the controller may delete only pods that have a claim and a controller
      expression: >-
        oldObject.metadata.?ownerReferences.orValue([]).exists(owner, owner.?controller.orValue(false)) &&
        oldObject.spec.?volumes.orValue([]).exists(volume, has(volume.persistentVolumeClaim) || has(volume.ephemeral))

---
# Source: unilrc/templates/policy.yaml
# engine.yaml refuses this before anything is changed, but `lookup` finds nothing under `helm template`.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: { name: unilrc-paths }
spec:
  failurePolicy: Fail
  matchConstraints:
    objectSelector:
      matchLabels: { app.kubernetes.io/name: unilrc }
      matchExpressions: [{ key: app.kubernetes.io/component, operator: In, values: [engine, csi-node] }]
    resourceRules: [{ apiGroups: [apps], apiVersions: [v1], resources: [daemonsets], operations: [UPDATE] }]
  validations:
    - message: mounted volumes depend on node.runDir and engine.stateDir; to change them, stop their pods and reinstall
      expression: >-
        oldObject.spec.template.spec.volumes.filter(old, old.name in ['run', 'state']).all(old,
          object.spec.template.spec.volumes.exists(new, new.name == old.name && new.?hostPath.?path.orValue('') == old.hostPath.path))

---
# Source: unilrc/templates/policy.yaml
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: { name: unilrc-controller }
spec: { policyName: unilrc-controller, validationActions: [Deny] }

---
# Source: unilrc/templates/policy.yaml
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: { name: unilrc-failover }
spec: { policyName: unilrc-failover, validationActions: [Deny] }

---
# Source: unilrc/templates/policy.yaml
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: { name: unilrc-paths }
spec: { policyName: unilrc-paths, validationActions: [Deny] }
