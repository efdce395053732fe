// What Kubernetes knows of a pool and the live lists do not. The controller leaves it with some agents, for recovery.
import * as z from 'zod';
import { PersistentVolume } from '../crds/core.js';
import { id, natural } from '../crds/kind.js';
import { objectRoot } from '../crds/object.js';
import { poolSpec } from '../crds/pool.js';
import { blob, origin } from '../crds/volume.js';
import { keptCatalog } from './protocol.js';

const volume = z.object({
  id,
  name: z.string(),
  size: natural,
  /** Its `spec.snapshot`. */
  snapshot: z.string().optional(),
  origin: origin.optional(),
  /** The ids of the snapshots that it keeps although they have been deleted. */
  deleted: z.array(id),
});

const snapshot = z.object({ id, name: z.string(), volume: z.string(), volumeId: id, size: natural, checkpoint: blob });

export const catalog = keptCatalog.extend({
  spec: poolSpec,
  volumes: z.array(volume),
  snapshots: z.array(snapshot),
  objects: z.array(z.object({ id, name: z.string(), root: objectRoot })),
  persistentVolumes: z.array(PersistentVolume.schema),
});
export type Catalog = z.infer<typeof catalog>;
