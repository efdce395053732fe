// A checkpoint's manifest in format 2. Its size does not follow the volume's, or the number of snapshots.
import { deflateSync } from 'node:zlib';
import * as z from 'zod';
import { id, natural } from '../../crds/kind.js';
import { blob, compression } from '../../crds/volume.js';
import { stripeChange } from '../../protocol/list-changes.js';
import { RecordFormat } from '../../protocol/record-format.js';
import { encryption } from '../frames/keys.js';
import { emptyLevels, LEVELS } from './levels.js';

const hex = z.string().regex(/^(?:[0-9a-f]{2})*$/);
const levels = z.array(z.object({ records: natural, weight: natural })).length(LEVELS);
const totals = z.object({
  count: natural,
  storedPages: natural,
  neededPages: natural,
  savedBytes: z.int().default(0),
  neededSavedBytes: z.int().default(0),
  lz4: natural.default(0),
  zstd: natural.default(0),
});
const noSegments = () => totals.parse({ count: 0, storedPages: 0, neededPages: 0 });

const metadataState = z.object({
  /** The generation of new writes. */
  generation: natural,
  hasOrigin: z.boolean(),
  /** The tree's root, and its changes that are not in nodes yet. A key with no value is deleted. */
  root: hex.optional(),
  changes: z.array(z.tuple([hex, hex.nullable()])),
  mapLevels: levels,
  countLevels: levels,
  segments: z.object({ own: totals, shared: totals }),
  hidden: z.object({ snapshotPages: natural, garbagePages: natural }),
  reclaimer: z.object({ releases: natural, passAt: hex.optional() }),
});
export type MetadataState = z.infer<typeof metadataState>;

export const emptyState = (hasOrigin: boolean): MetadataState => ({
  generation: 1,
  hasOrigin,
  changes: [],
  mapLevels: emptyLevels(),
  countLevels: emptyLevels(),
  segments: { own: noSegments(), shared: noSegments() },
  hidden: { snapshotPages: 0, garbagePages: 0 },
  reclaimer: { releases: 0 },
});

const manifest = z.object({
  volume: z.object({ id: id.volume, name: z.string(), size: natural }),
  /** The metadata covers every segment below this number, and no other. */
  nextSegment: natural,
  metadata: metadataState,
  /** What the volume is set to, for when its resource does not say. */
  compression: compression.optional(),
  encryption: encryption.optional(),
  /** The snapshot that shows through where the volume has no extent. */
  origin: blob.optional(),
  /** Where the snapshots from before format 2 are listed, if any are left. */
  earlierSnapshots: blob.optional(),
  /** Deleted snapshots whose space has not all been found yet. */
  beingFreed: z.array(id.snapshot),
  /** Turns the live list that the agents had acknowledged into one of just what this checkpoint needs, but for itself. */
  list: stripeChange,
});
export type PagedManifest = z.infer<typeof manifest>;

export const PAGED_MANIFEST = new RecordFormat('checkpoint', 2, manifest);

/** Throws on a manifest that could not be opened, so that it never takes the place of one that can. */
export const encodePagedManifest = (value: PagedManifest): Buffer =>
  deflateSync(PAGED_MANIFEST.encode(manifest.parse(value)), { level: 1 });
