// The kinds of Kubernetes itself that are used, with only the fields that are read or written.
// core-conformance.ts checks each schema against the Kubernetes client's type: add a new kind there too.
import * as z from 'zod';
import { GROUP, metadata, type Kind, type Resource } from './kind.js';

function coreKind<T extends Resource>(
  apiVersion: string,
  kind: string,
  rest: Pick<Kind<T>, 'schema' | 'namespace' | 'selector'>,
) {
  return {
    apiVersion,
    kind,
    plural: kind.toLowerCase() + (kind.endsWith('s') ? 'es' : 's'),
    ...rest,
  } satisfies Kind<T>;
}

const conditions = z.array(z.object({ type: z.string(), status: z.string() })).optional();

/** In a file that a person wrote, a value such as `true` may lack its quotes. */
const taint = z.object({
  key: z.string(),
  value: z.union([z.string(), z.number(), z.boolean()]).optional(),
  effect: z.string(),
});

const nodeInfo = z.object({ operatingSystem: z.string().optional(), architecture: z.string().optional() });

const node = z.object({
  metadata: z.object(
    metadata.pick({ name: true, uid: true, resourceVersion: true, labels: true, deletionTimestamp: true }).shape,
  ),
  spec: z
    .object({
      unschedulable: z.boolean().optional(),
      taints: z.array(taint).optional(),
    })
    .optional(),
  status: z.object({ conditions, nodeInfo: nodeInfo.optional() }).optional(),
});
export type ClusterNode = z.infer<typeof node>;
export const Node = coreKind('v1', 'Node', { schema: node });

const hasTaint = ({ spec }: ClusterNode, ...keys: string[]) => !!spec?.taints?.some(({ key }) => keys.includes(key));

/** The cluster autoscaler's, Karpenter's present and earlier one, and one for any other tool to set. */
const REMOVAL_TAINTS = [
  'ToBeDeletedByClusterAutoscaler',
  'karpenter.sh/disrupted',
  'karpenter.sh/disruption',
  `${GROUP}/leaving`,
];

export const isBeingRemoved = (node: ClusterNode): boolean =>
  !!node.metadata.deletionTimestamp || hasTaint(node, ...REMOVAL_TAINTS);

/** kubectl drain and the autoscalers each mark a node in one of these ways before evicting. */
export const isCordoned = (node: ClusterNode): boolean =>
  isBeingRemoved(node) || !!node.spec?.unschedulable || hasTaint(node, 'node.kubernetes.io/unschedulable');

/** A node that has yet to report is not taken for one that has stopped. */
export const isNotReady = ({ status }: ClusterNode): boolean =>
  !!status?.conditions?.some(({ type, status: holds }) => type === 'Ready' && holds !== 'True');

/** Whoever sets the taint vouches that the node is off. */
export const isOutOfService = (node: ClusterNode): boolean =>
  isNotReady(node) && hasTaint(node, 'node.kubernetes.io/out-of-service');

const lease = z.object({
  metadata,
  spec: z.object({
    holderIdentity: z.string().optional(),
    leaseDurationSeconds: z.int().optional(),
    acquireTime: z.string().optional(),
    renewTime: z.string().optional(),
  }),
});
export type LeaseResource = z.infer<typeof lease>;
export const Lease = coreKind('coordination.k8s.io/v1', 'Lease', { schema: lease, namespace: 'installation' });

export const Secret = coreKind('v1', 'Secret', {
  schema: z.object({ metadata, type: z.string().optional(), data: z.record(z.string(), z.string()).optional() }),
  namespace: 'installation',
});

export const Event = coreKind('v1', 'Event', {
  schema: z.object({
    metadata,
    involvedObject: z.object({
      apiVersion: z.string(),
      kind: z.string(),
      name: z.string(),
      namespace: z.string().optional(),
      uid: z.string().optional(),
    }),
    type: z.enum(['Normal', 'Warning']),
    reason: z.string(),
    message: z.string(),
    source: z.object({ component: z.string() }),
    firstTimestamp: z.string(),
    lastTimestamp: z.string(),
    count: z.int(),
  }),
  namespace: 'any',
});

export const Namespace = coreKind('v1', 'Namespace', { schema: z.looseObject({ metadata }) });

export const StorageClass = coreKind('storage.k8s.io/v1', 'StorageClass', {
  schema: z.looseObject({ metadata }),
});

export const VolumeSnapshotClass = coreKind('snapshot.storage.k8s.io/v1', 'VolumeSnapshotClass', {
  schema: z.object({ metadata, driver: z.string(), deletionPolicy: z.string() }),
});

export const WebhookConfiguration = coreKind('admissionregistration.k8s.io/v1', 'ValidatingWebhookConfiguration', {
  schema: z.looseObject({
    metadata,
    webhooks: z.array(z.looseObject({ clientConfig: z.looseObject({ caBundle: z.string().optional() }) })),
  }),
});

const persistentVolume = z.object({
  metadata,
  spec: z.looseObject({
    csi: z.looseObject({ driver: z.string(), volumeHandle: z.string() }).optional(),
    claimRef: z.object({ namespace: z.string().optional(), name: z.string().optional() }).optional(),
  }),
  status: z.object({ phase: z.string().optional() }).optional(),
});
export type PersistentVolumeResource = z.infer<typeof persistentVolume>;
export const PersistentVolume = coreKind('v1', 'PersistentVolume', { schema: persistentVolume });

export const COMPONENT = 'app.kubernetes.io/component';

const ownComponents = (components: string) =>
  ({ namespace: 'installation', selector: `app.kubernetes.io/name=unilrc,${COMPONENT} in (${components})` }) as const;

const podSpec = z.looseObject({
  nodeName: z.string().optional(),
  containers: z.array(z.looseObject({ image: z.string() })),
});

const pod = z.object({
  metadata,
  spec: podSpec,
  status: z.object({ phase: z.string().optional(), conditions }).optional(),
});
export type PodResource = z.infer<typeof pod>;
export const Pod = coreKind('v1', 'Pod', { schema: pod, ...ownComponents('agent,guard,holder') });

export const EnginePod = coreKind('v1', 'Pod', { schema: pod, ...ownComponents('engine') });

const workload = z.object({
  metadata: metadata.extend({
    ownerReferences: z.array(z.object({ kind: z.string(), controller: z.boolean().optional() })).optional(),
  }),
  spec: z.object({
    nodeName: z.string().optional(),
    volumes: z
      .array(
        z.looseObject({
          name: z.string(),
          persistentVolumeClaim: z.object({ claimName: z.string() }).optional(),
          ephemeral: z.object({}).optional(),
        }),
      )
      .optional(),
  }),
  status: z.object({ phase: z.string().optional() }).optional(),
});
export type WorkloadResource = z.infer<typeof workload>;
/** Anyone's pods. They are only listed, a node at a time, and deleted. */
export const Workload = coreKind('v1', 'Pod', { schema: workload, namespace: 'any' });

const podTemplate = z.object({
  metadata,
  template: z.object({ metadata: z.object({ labels: metadata.shape.labels }), spec: podSpec }),
});
export type PodTemplateResource = z.infer<typeof podTemplate>;
export const PodTemplate = coreKind('v1', 'PodTemplate', { schema: podTemplate, ...ownComponents('guard') });

const budget = z.object({ metadata, spec: z.looseObject({ minAvailable: z.union([z.int(), z.string()]).optional() }) });
export type BudgetResource = z.infer<typeof budget>;
export const Budget = coreKind('policy/v1', 'PodDisruptionBudget', { schema: budget, ...ownComponents('guard') });

/** The revisions of the agents' DaemonSet. */
export const ControllerRevision = coreKind('apps/v1', 'ControllerRevision', {
  schema: z.object({ metadata, revision: z.int() }),
  ...ownComponents('agent'),
});

const requirements = z
  .array(z.object({ key: z.string(), operator: z.string(), values: z.array(z.string()).optional() }))
  .optional();
const nodeSelectorTerms = z.array(z.object({ matchExpressions: requirements, matchFields: requirements }));
const nodeAffinity = z.object({
  requiredDuringSchedulingIgnoredDuringExecution: z.object({ nodeSelectorTerms }).optional(),
});
const toleration = z.object({ key: z.string(), operator: z.string(), value: z.string(), effect: z.string() }).partial();

/** The part of a pod that says where it may run. */
const podScheduling = z.object({
  nodeSelector: z.record(z.string(), z.string()).optional(),
  affinity: z.object({ nodeAffinity: nodeAffinity.optional() }).optional(),
  tolerations: z.array(toleration).optional(),
  hostNetwork: z.boolean().optional(),
});
export type PodScheduling = z.infer<typeof podScheduling>;

export const DaemonSet = coreKind('apps/v1', 'DaemonSet', {
  schema: z.object({ metadata, spec: z.object({ template: z.object({ spec: podScheduling }) }) }),
  namespace: 'installation',
});

export const hasEnded = ({ status }: PodResource | WorkloadResource) =>
  status?.phase === 'Succeeded' || status?.phase === 'Failed';
