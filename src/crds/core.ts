// The kinds of Kubernetes itself that are used, with only the fields that are read or written.
import * as z from 'zod';
import { metadata, type Kind, type Resource } from './kind.js';

function coreKind<T extends Resource>(apiVersion: string, kind: string, rest: Pick<Kind<T>, 'schema' | 'namespace'>) {
  return {
    apiVersion,
    kind,
    plural: kind.toLowerCase() + (kind.endsWith('s') ? 'es' : 's'),
    ...rest,
  } satisfies Kind<T>;
}

const node = z.object({
  metadata: z.object(metadata.pick({ name: true, uid: true, resourceVersion: true, labels: true }).shape),
  spec: z.object({ taints: z.array(z.object({ key: z.string(), effect: z.string() })).optional() }).optional(),
  status: z.object({ conditions: z.array(z.object({ type: z.string(), status: z.string() })).optional() }).optional(),
});
export type ClusterNode = z.infer<typeof node>;
export const Node = coreKind('v1', 'Node', { schema: node });

const lease = z.object({
  metadata,
  spec: z.object({
    holderIdentity: z.string().optional(),
    leaseDurationSeconds: z.int().optional(),
    renewTime: z.string().optional(),
  }),
});
export type LeaseResource = z.infer<typeof lease>;
export const Lease = coreKind('coordination.k8s.io/v1', 'Lease', { schema: lease, namespace: 'installation' });

export const Secret = coreKind('v1', 'Secret', {
  schema: z.object({ metadata, type: z.string().optional(), data: z.record(z.string(), z.string()).optional() }),
  namespace: 'installation',
});

/** Events about cluster-scoped resources belong in the default namespace. */
export const Event = coreKind('v1', 'Event', {
  schema: z.object({
    metadata,
    involvedObject: z.object({
      apiVersion: z.string(),
      kind: z.string(),
      name: z.string(),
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
  namespace: 'default',
});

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
