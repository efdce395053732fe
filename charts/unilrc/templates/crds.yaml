{{- /* Made from src/crds by `npm run generate`. Do not edit. */}}
{{- if .Values.crds.install }}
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
{{- end }}
