// Reads the checkpoint that a run starts from, in either format, and makes the run's index of it.
import type { Blob } from '../../crds/volume.js';
import type { Agents } from '../../pool/agents.js';
import { composed, NO_CHANGE } from '../../protocol/list-changes.js';
import { isInFlight, type LiveList } from '../../protocol/live-list.js';
import { pacer } from '../../system/pacer.js';
import { readCheckpoint, type Manifest } from '../map/manifest.js';
import { TableIndex } from '../map/table-index.js';
import { TableReader } from '../map/table.js';
import type { VolumeIndex } from '../map/volume-index.js';
import type { Parts } from '../parts.js';
import type { BlobReader } from '../read/blob-reader.js';
import { pinsOf } from '../space/pins.js';
import type { WriteBuffer } from '../write/write-buffer.js';
import { readEarlierSnapshots } from './earlier-snapshots.js';
import type { PagedManifest } from './manifest.js';
import { Origin } from './origin.js';
import { PagedIndex } from './paged-index.js';
import { isGeneration, snapshotsIn } from './snapshot-labels.js';
import { StripeBlobs } from './stripe-blobs.js';
import type { Swept } from './sweep.js';
import { VolumeMetadata } from './volume-metadata.js';

export interface IndexSource {
  readonly agents: Agents;
  /** With none, the volume is empty. */
  readonly root: Blob | undefined;
  readonly manifest: Manifest | PagedManifest | undefined;
  readonly swept: readonly Swept[];
  /** The volume's newest live list on the agents. */
  newestList(): Promise<LiveList | undefined>;
}

/** A clone of a snapshot of format 2 starts with no manifest, as an empty volume does. */
export const manifestAt = (blobs: BlobReader, root: Blob | undefined) =>
  root && !isGeneration(root) ? readCheckpoint(blobs, root) : Promise.resolve(undefined);

export function metadataOptions(parts: Parts) {
  const { blobs, context, liveSet, mapCache, tuning } = parts;
  const store = new StripeBlobs(liveSet.volumeId, blobs, parts);
  return { store, cache: mapCache, limits: tuning.metadata, pace: pacer(context.system.clock) };
}

/** The journal must have been replayed, since the live list is to keep the segments that it names. */
export function loadIndex(parts: Parts, writeBuffer: WriteBuffer, source: IndexSource): Promise<VolumeIndex> {
  const { agents, root, manifest } = source;
  if (manifest && !('metadata' in manifest)) return loadTables(parts, writeBuffer, source, manifest);
  if (!root && agents.view.placement.format < 2) return loadTables(parts, writeBuffer, source, undefined);
  return loadPaged(parts, writeBuffer, source, manifest);
}

async function loadTables(parts: Parts, writeBuffer: WriteBuffer, source: IndexSource, manifest: Manifest | undefined) {
  const { blobs, context, liveSet, mapCache } = parts;
  const { volumeId, k } = liveSet;
  const { tables = [], segments = new Map(), volume } = manifest ?? {};
  // A clone starts from another volume's manifest, whose snapshots are not its own.
  const snapshots = volume?.id === volumeId ? (manifest?.snapshots ?? []) : [];
  let listed: Promise<LiveList | undefined> | undefined;
  const keptWith = async (checkpoint: Blob) => {
    const list = await (listed ??= source.newestList());
    return isInFlight(list, checkpoint) ? undefined : list?.live;
  };
  const pinned = await pinsOf({ blobs, volumeId, k, log: context.system.log, keptWith }, snapshots);
  const loaded = { root: source.root, tables, segments, snapshots, pinned };
  return new TableIndex(parts, writeBuffer, new TableReader(blobs, mapCache), loaded);
}

async function loadPaged(parts: Parts, writeBuffer: WriteBuffer, source: IndexSource, manifest?: PagedManifest) {
  const { blobs, liveSet, mapCache, sealedSegments } = parts;
  const { agents, root, swept } = source;
  const options = metadataOptions(parts);
  const checkpoint = manifest ? manifest.origin : root;
  const metadata = manifest
    ? await VolumeMetadata.open(options, manifest.metadata)
    : VolumeMetadata.create(options, checkpoint !== undefined);
  const earlier = {
    ...(await readEarlierSnapshots(blobs, manifest?.earlierSnapshots)),
    blob: manifest?.earlierSnapshots,
  };
  const labelled = snapshotsIn(liveSet.volumeId, await metadata.labels());

  const named = [...sealedSegments.values()].map(({ blob }) => blob).concat(manifest && root ? [root] : []);
  liveSet.commit(root);
  liveSet.goOnFrom(composed(manifest?.list ?? NO_CHANGE, { ...NO_CHANGE, added: liveSet.stripesOf(named) }));
  return new PagedIndex(parts, writeBuffer, {
    agents,
    store: options.store,
    metadata,
    snapshots: [...earlier.snapshots, ...labelled],
    earlier,
    origin: checkpoint && new Origin(agents, mapCache, checkpoint),
    beingFreed: manifest?.beingFreed,
    swept,
  });
}
