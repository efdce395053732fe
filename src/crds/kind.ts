// What all kinds share: the API group, metadata, the form of ids, and the description of a kind.
import * as z from 'zod';
import type { DatasetId, DiskId, ObjectId, OwnerToken, PoolId, RunId, SnapshotId, VolumeId } from '../system/ids.js';

export const GROUP = 'unilrc.dev';
export const VERSION = 'v1alpha1';

export const CSI_DRIVER = `csi.${GROUP}`;

/** On a resource whose deletion must wait until its data is dealt with. */
export const FINALIZER = `${GROUP}/data`;

/** Ids become parts of paths, so their form is checked wherever one enters. */
const anyId: z.ZodType<string, string> = z.string().regex(/^[0-9a-f]{24}$/);

/** One schema, typed for each kind of id. zod's own `brand` would tie the types in system/ids.ts to zod. */
export const id = {
  pool: anyId as z.ZodType<PoolId, string>,
  disk: anyId as z.ZodType<DiskId, string>,
  dataset: anyId as z.ZodType<DatasetId, string>,
  volume: anyId as z.ZodType<VolumeId, string>,
  object: anyId as z.ZodType<ObjectId, string>,
  snapshot: anyId as z.ZodType<SnapshotId, string>,
  run: anyId as z.ZodType<RunId, string>,
  token: anyId as z.ZodType<OwnerToken, string>,
};

export const natural = z.int().min(0);

export const time = (description: string) => z.string().meta({ format: 'date-time', description });

export const resourceName = z
  .string()
  .max(253)
  .regex(
    /^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$/,
    'must be lower-case letters, digits, dashes and dots, with a letter or digit at each end',
  );

/** Loose, so that writing a resource back keeps what others have added. */
export const metadata = z.looseObject({
  name: resourceName,
  namespace: z.string().optional(),
  uid: z.string().optional(),
  resourceVersion: z.string().optional(),
  generation: z.int().optional(),
  creationTimestamp: z.string().nullish(),
  deletionTimestamp: z.string().optional(),
  finalizers: z.array(z.string()).optional(),
  labels: z.record(z.string(), z.string()).optional(),
  annotations: z.record(z.string(), z.string()).optional(),
});

export interface Resource {
  metadata: z.infer<typeof metadata>;
}

export interface Column {
  name: string;
  type: 'string' | 'integer' | 'date';
  jsonPath: string;
  priority?: number;
}

export interface Kind<T extends Resource = Resource> {
  readonly apiVersion: string;
  readonly kind: string;
  readonly plural: string;
  readonly schema: z.ZodType<T>;
  /** Where a namespaced kind lives. With `any`, each resource says so, and the kind can be listed but not watched. */
  readonly namespace?: 'installation' | 'any';
  /** A label selector, where only some of the kind are of interest. */
  readonly selector?: string;
  /** The same for fields. A store may ignore both. */
  readonly fields?: string;
  /** Whether status is a subresource, written separately from the rest. */
  readonly hasStatusSubresource?: boolean;
  readonly shortNames?: string[];
  readonly columns?: Column[];
}

export function customKind<T extends Resource>(kind: string, rest: Omit<Kind<T>, 'apiVersion' | 'kind' | 'plural'>) {
  return { apiVersion: `${GROUP}/${VERSION}`, kind, plural: `${kind.toLowerCase()}s`, ...rest } satisfies Kind<T>;
}

export function withoutFinalizer<T extends Resource>(resource: T): T {
  const finalizers = resource.metadata.finalizers?.filter((each) => each !== FINALIZER);
  return { ...resource, metadata: { ...resource.metadata, finalizers } };
}

/** An undefined value takes the annotation off. */
export function annotated<T extends Resource>(resource: T, key: string, value: string | undefined): T {
  const others = Object.entries(resource.metadata.annotations ?? {}).filter(([each]) => each !== key);
  const annotations = Object.fromEntries(value === undefined ? others : [...others, [key, value]]);
  return { ...resource, metadata: { ...resource.metadata, annotations } };
}
