// Freeing a deleted volume. The command line and the controller both act through this, and may do so at once.
import { Lease } from '../../crds/core.js';
import { IDENTITY } from '../../crds/identity.js';
import { FINALIZER, withoutFinalizer } from '../../crds/kind.js';
import { update, updateStatus, type Store } from '../../crds/store.js';
import { ErasureSnapshot, ErasureVolume, isRetired, RETIRED, retiredName, volumeLeaseName } from '../../crds/volume.js';
import type { Blob, VolumeResource, VolumeStatus } from '../../crds/volume.js';
import type { Agents } from '../../pool/agents.js';
import type { Cluster } from '../../pool/client.js';
import { sampleNewestHead } from '../../pool/lists/fetch.js';
import { publish } from '../../pool/lists/publish.js';
import { closedList, isClosed, type Dependent, type ListHead } from '../../protocol/live-list.js';
import type { StripeSet } from '../../protocol/stripe-set.js';
import { ownerEpochOf } from '../../protocol/stripe.js';
import { must } from '../../system/collections.js';
import { Fault, ignoring, isFault } from '../../system/fault.js';
import type { SnapshotId, VolumeId } from '../../system/ids.js';
import { needsOf } from '../map/manifest.js';
import { isGeneration } from '../metadata/snapshot-labels.js';
import { describeCheckpoint, StoredVolume } from '../metadata/stored-volume.js';
import { findOrphanedVolumes, listsOnDisks, type Disks } from '../ownership/orphaned.js';
import { awaitsRecovery, isUnfinished, sizeBytesOf } from '../provision.js';
import { BlobReader } from '../read/blob-reader.js';
import { deletedSnapshotsOf, dependentsOf, originsOf, withDeletedSnapshots } from './dependents.js';
import { lastRootOf } from './last-root.js';

type Identified = VolumeResource & { status: VolumeStatus };

export const retiredMetadata = (id: VolumeId) => ({
  name: retiredName(id),
  labels: { [RETIRED]: 'true' },
  annotations: { [IDENTITY]: id },
  finalizers: [FINALIZER],
});

export const RETIREMENT = {
  phase: 'Retired',
  message: 'It was deleted, and keeps only what its snapshots and their clones need.',
} as const;

/**
 * Frees what no snapshot or clone needs of a volume that is deleted or retired, and whose owner is gone.
 * What they do need passes to a retired volume, so that the name is free at once.
 * A resource that was refused, or is a copy of another, is removed without freeing anything.
 */
export async function freeDeletedVolume(
  { store }: Cluster,
  disks: Disks | undefined,
  given: VolumeResource,
): Promise<void> {
  let volume = given;
  const { status } = volume;
  if (status && !awaitsRecovery(volume)) {
    const list = disks && (await newestListOf(disks, status.id));
    if (disks && (await standsForData(store, { ...volume, status }, list))) {
      if (status.owner)
        volume = await store.replaceStatus(ErasureVolume, {
          ...volume,
          status: { ...status, epoch: status.epoch + 1, owner: undefined },
        });
      const freed = await free(store, disks, { ...volume, status: volume.status ?? status }, list);
      if (freed.hasDependents && isRetired(volume)) return;
      ({ volume } = freed);
    } else if (!disks && isRetired(volume) && (await dependentsOf(store, status.id)).checkpoints.size > 0) {
      // The pool is missing, but may be in the middle of a recovery, and dependents still need this volume.
      return;
    }
  }
  volume = await store.replace(ErasureVolume, withoutFinalizer(volume));
  if (!volume.metadata.deletionTimestamp) await store.remove(ErasureVolume, volume);
}

/** Throws unless the disks answer. `sampleNewestHead` alone would not do: it also finds nothing when cut off. */
async function newestListOf(disks: Disks, id: VolumeId): Promise<ListHead | undefined> {
  const glanced = await sampleNewestHead(disks.agents, id);
  const [listed] = await listsOnDisks(disks, (owner) => owner === id);
  return (glanced?.version ?? '') > (listed?.version ?? '') ? glanced : listed;
}

/** False for a resource that is older than its data, or that shares its id with one that is not deleted. */
async function standsForData(store: Store, volume: Identified, list?: ListHead): Promise<boolean> {
  const { id, epoch } = volume.status;
  if (list && isClosed(list)) return true;
  if (list && ownerEpochOf(list.version) > epoch) return false;
  return !(await store.list(ErasureVolume)).some(
    (other) => other.status?.id === id && other.status.phase === 'Ready' && !other.metadata.deletionTimestamp,
  );
}

/** Returns whether anything had to be kept, and the resource as it is now. */
async function free(store: Store, disks: Disks, volume: Identified, last?: ListHead) {
  const { agents } = disks;
  const { metadata, status } = volume;
  for (const snapshot of await store.list(ErasureSnapshot)) {
    if (!isUnfinished(snapshot, metadata.name, status.id)) continue;
    await store.replaceStatus(ErasureSnapshot, {
      ...snapshot,
      status: { ...snapshot.status, phase: 'Failed', message: 'Its volume was deleted first.' },
    });
  }
  const heirs = await dependentsToKeep(store, disks, volume, last);
  const kept = await keptFor(store, agents, volume, heirs, last);
  const { live, root } = kept;
  const label = { name: metadata.name, size: sizeBytesOf(volume), origin: status.origin, heirs };
  const list = { ...closedList(status.id, live, heirs.length), root, volume: heirs.length > 0 ? label : undefined };
  if (!(await publish(agents, list)))
    throw new Fault('Unavailable', "fewer than half of the pool's nodes can be reached");
  const lease = await store.get(Lease, volumeLeaseName(status.id));
  if (lease) await store.remove(Lease, lease).catch(ignoring('NotFound', 'Conflict'));
  if (heirs.length > 0) await retire(store, volume, heirs.map(({ id }) => id).sort());
  return { hasDependents: heirs.length > 0, volume: kept.volume };
}

/** The stripes that the dependents need, and the root that those of format 2 are read through. It reads their whole map. */
async function keptFor(
  store: Store,
  agents: Agents,
  given: Identified,
  heirs: readonly Dependent[],
  list?: ListHead,
): Promise<{ live: StripeSet; root?: Blob; volume: VolumeResource }> {
  const checkpoints = heirs.map(({ checkpoint }) => checkpoint);
  const generations = checkpoints.filter(isGeneration).map(({ seq }) => seq);
  const earlier = checkpoints.filter((each) => !isGeneration(each));
  const live = await needsOf(new BlobReader(agents), given.status.id, agents.view.placement.code.k, earlier);
  if (generations.length === 0) return { live, volume: given };

  let volume: VolumeResource = given;
  if (given.status.journal && !(list && isClosed(list))) {
    // The swap has all who delete the volume agree on the root. Lists of two roots would free each other's stripes.
    const last = await lastRootOf(agents, given.metadata.name, given.status, list);
    volume = await store.replaceStatus(ErasureVolume, {
      ...given,
      status: { ...given.status, root: last, journal: undefined },
    });
  }
  const root = list && isClosed(list) ? list.root : volume.status?.root;
  const stored = root?.owner === given.status.id ? await StoredVolume.open(agents, root) : undefined;
  if (!stored) throw new Fault('Unavailable', 'no node within reach knows the root that its snapshots are in');
  const isSeen = await stored.metadata.segmentsSeenBy(generations);
  return { live: live.union(await stored.stripes(({ number }) => isSeen(number))), root, volume };
}

/** The checkpoints that resources name, and those on the disks whose snapshot's or clone's resource is missing. */
async function dependentsToKeep(store: Store, disks: Disks, volume: Identified, list?: ListHead): Promise<Dependent[]> {
  const { snapshots, checkpoints } = await dependentsOf(store, volume.status.id);
  const resources = new Map(snapshots.map((snapshot) => [snapshot.status?.id, snapshot]));
  // Read after the snapshots, since a deletion is noted before its resource goes.
  const deleted = deletedSnapshotsOf(await store.get(ErasureVolume, volume.metadata.name));
  const isMissing = (id: SnapshotId) => !resources.has(id) && !deleted.includes(id);
  const stored = await snapshotsOnDisks(disks.agents, volume.status, list).catch(async (error: unknown) => {
    // A damaged volume can still be deleted, if that risks no snapshot or clone.
    const unnamed = volume.status.snapshots?.filter((id) => !checkpoints.has(id)) ?? [];
    if (!isFault(error, 'Unavailable', 'Damaged') || unnamed.some(isMissing)) throw error;
    const origins = originsOf(unnamed.length > 0 ? await findOrphanedVolumes(store, disks) : []);
    if (unnamed.some((id) => origins.has(id))) throw error;
    return [];
  });
  const missing = stored.filter(({ id }) => isMissing(id));
  const kept = new Map(missing.map((dependent) => [dependent.id, dependent]));
  for (const [id, checkpoint] of checkpoints) {
    const { metadata, status } = resources.get(id) ?? {};
    if (!kept.has(id)) kept.set(id, { id, checkpoint, name: metadata?.name, size: status?.size });
  }
  const deletable = stored.filter(({ id }) => !kept.has(id));
  const origins = originsOf(deletable.length > 0 ? await findOrphanedVolumes(store, disks) : []);
  return [
    ...kept.values(),
    ...deletable.flatMap(({ id, checkpoint }) => (origins.has(id) ? [{ id, checkpoint }] : [])),
  ];
}

/** The snapshots whose stripes a volume keeps, as its last checkpoint or its closed list has them. */
export async function snapshotsOnDisks(agents: Agents, status: VolumeStatus, list?: ListHead): Promise<Dependent[]> {
  if (list && isClosed(list)) return list.volume?.heirs ?? [];
  const root = status.journal ? list?.root : (status.root ?? list?.root);
  // A clone starts from another volume's checkpoint.
  if (root?.owner !== status.id) return [];
  const { snapshots } = await describeCheckpoint(agents, root);
  return snapshots.map((each) => ({ ...each, checkpoint: must(each.checkpoint) }));
}

async function retire(store: Store, volume: Identified, snapshots: SnapshotId[]): Promise<void> {
  const { id, origin } = volume.status;
  const metadata = retiredMetadata(id);
  const spec = { pool: volume.spec.pool, size: volume.spec.size };
  await update(store, ErasureVolume, metadata.name, (last) =>
    withDeletedSnapshots(last ?? { metadata, spec }, [...deletedSnapshotsOf(last), ...deletedSnapshotsOf(volume)]),
  );
  const status = { id, epoch: 0, ...RETIREMENT, origin, snapshots };
  await updateStatus(store, ErasureVolume, metadata.name, (retired) => ({ ...retired, status }));
}
