// The catalog: a backup of what Kubernetes knows of a pool and the live lists do not. The controller stores it on some
// agents, for `unilrc recover`.
import { constants } from 'node:buffer';
import { promisify } from 'node:util';
import { deflate, inflate } from 'node:zlib';
import * as z from 'zod';
import { PersistentVolume } from '../crds/core.js';
import { id, natural } from '../crds/kind.js';
import { objectRoot } from '../crds/object.js';
import { poolSpec } from '../crds/pool.js';
import { blob, origin } from '../crds/volume.js';
import { Fault } from '../system/fault.js';
import { inBytes } from '../system/format.js';
import { parseJson } from '../system/json.js';
import { keptCatalog, type KeptCatalog } from './pool-methods.js';

const volume = z.object({
  id: id.volume,
  name: z.string(),
  size: natural,
  /** Its `spec.snapshot`. */
  snapshot: z.string().optional(),
  encrypted: z.boolean().optional(),
  origin: origin.optional(),
  /** The ids of snapshots that have been deleted, and whose stripes the volume still keeps. */
  deleted: z.array(id.snapshot),
});

const snapshot = z.object({
  id: id.snapshot,
  name: z.string(),
  volume: z.string(),
  volumeId: id.volume,
  size: natural,
  checkpoint: blob,
});

export const catalog = keptCatalog.extend({
  spec: poolSpec,
  volumes: z.array(volume),
  snapshots: z.array(snapshot),
  objects: z.array(z.object({ id: id.object, name: z.string(), root: objectRoot })),
  persistentVolumes: z.array(PersistentVolume.schema),
});
export type Catalog = z.infer<typeof catalog>;

/** A catalog travels in a frame's header, which has at most 16 MiB. */
const MAX_CATALOG_BYTES = (16 << 20) - 4096;

/** The form of a larger catalog: its JSON, deflated, in base64. Agents store it like any other. */
const packedCatalog = keptCatalog.extend({ format: z.literal(2), deflated: z.string() });

/** Throws NoSpace if it cannot be made to fit. */
export async function packCatalog(whole: Catalog): Promise<KeptCatalog> {
  const text = Buffer.from(JSON.stringify(whole));
  if (text.length <= MAX_CATALOG_BYTES) return whole;
  const deflated = (await promisify(deflate)(text)).toString('base64');
  if (deflated.length <= MAX_CATALOG_BYTES) return { serial: whole.serial, name: whole.name, format: 2, deflated };
  // Objects can be left out, since their live lists describe them too.
  if (whole.objects.length > 0) return packCatalog({ ...whole, objects: [] });
  throw new Fault('NoSpace', `it has ${inBytes(deflated.length)} when compressed, and an agent keeps at most 16 MiB`);
}

/** Undefined if there is none, or it cannot be read. */
export async function unpackCatalog(kept?: KeptCatalog): Promise<Catalog | undefined> {
  const packed = packedCatalog.safeParse(kept).data;
  if (!packed) return catalog.safeParse(kept).data;
  const options = { maxOutputLength: constants.MAX_STRING_LENGTH };
  const text = await promisify(inflate)(Buffer.from(packed.deflated, 'base64'), options).catch(() => '');
  return catalog.safeParse(parseJson(text)).data;
}
