// What snapshots and clones need of a volume. A missing resource is no evidence of deletion, since it may yet be
// restored. So a snapshot's finalizer comes off only once its deletion is noted on its volume.
import { annotated, FINALIZER, GROUP, withoutFinalizer } from '../../crds/kind.js';
import type { Store } from '../../crds/store.js';
import { ErasureSnapshot, ErasureVolume, retiredName } from '../../crds/volume.js';
import type { Blob, SnapshotResource, VolumeResource } from '../../crds/volume.js';
import { labelIn, type ListHead } from '../../protocol/live-list.js';
import { unique } from '../../system/collections.js';
import { asId, type SnapshotId, type VolumeId } from '../../system/ids.js';

/** On a volume: the ids of its deleted snapshots, oldest first, with commas between. */
const DELETED_SNAPSHOTS = `${GROUP}/deleted-snapshots`;

/** The newest deletions stay noted even if `status.snapshots` does not list them, since the status lags. */
const RECENT_DELETIONS = 32;

export const deletedSnapshotsOf = (volume?: VolumeResource): SnapshotId[] =>
  volume?.metadata.annotations?.[DELETED_SNAPSHOTS]?.split(',').map(asId<'snapshot'>) ?? [];

export const withDeletedSnapshots = (volume: VolumeResource, ids: readonly SnapshotId[]): VolumeResource =>
  annotated(volume, DELETED_SNAPSHOTS, unique(ids).join() || undefined);

/** `name` is the volume's name before it was retired. Where no resource has the id, nothing is noted or freed. */
export async function noteDeleted(
  store: Store,
  name: string,
  volumeId: VolumeId,
  ids: readonly SnapshotId[],
): Promise<void> {
  // In this order, since a volume passes its notes to its retired form before it goes.
  for (const each of unique([name, retiredName(volumeId)])) {
    const volume = await store.get(ErasureVolume, each);
    if (!volume || (each === name && volume.status?.id !== volumeId)) continue;
    const noted = deletedSnapshotsOf(volume);
    if (ids.every((id) => noted.includes(id))) continue;
    const useful = noted.filter(
      (id, index) => index >= noted.length - RECENT_DELETIONS || volume.status?.snapshots?.includes(id),
    );
    await store.replace(ErasureVolume, withDeletedSnapshots(volume, [...useful, ...ids]));
  }
}

/** Notes a snapshot's deletion on its volume, and then takes off its finalizer. */
export async function finishDeletion(store: Store, snapshot: SnapshotResource): Promise<void> {
  const { metadata, spec, status } = snapshot;
  if (!metadata.deletionTimestamp || !metadata.finalizers?.includes(FINALIZER)) return;
  if (status?.id && status.volumeId)
    await noteDeleted(store, status.volumeName ?? spec.volume, status.volumeId, [status.id]);
  await store.replace(ErasureSnapshot, withoutFinalizer(snapshot));
}

/** A volume's checkpoints that snapshots or their clones need, by snapshot id. */
export function checkpointsNeeded(
  id: VolumeId,
  snapshots: Iterable<SnapshotResource>,
  volumes: Iterable<VolumeResource>,
): Map<SnapshotId, Blob> {
  const needed = new Map<SnapshotId, Blob>();
  for (const { status } of snapshots)
    if (status?.volumeId === id && status.id && status.checkpoint) needed.set(status.id, status.checkpoint);
  for (const { status } of volumes)
    if (status?.origin?.volume === id) needed.set(status.origin.snapshot, status.origin.checkpoint);
  return needed;
}

/** Lists snapshots before volumes, so that a clone that was made before its snapshot went is sure to be seen. */
export async function dependentsOf(
  store: Store,
  id: VolumeId,
): Promise<{ snapshots: SnapshotResource[]; checkpoints: Map<SnapshotId, Blob> }> {
  const snapshots = await store.list(ErasureSnapshot);
  return { snapshots, checkpoints: checkpointsNeeded(id, snapshots, await store.list(ErasureVolume)) };
}

/** The snapshots that the volumes of these lists were made from. */
export const originsOf = (lists: readonly ListHead[]): Set<SnapshotId | undefined> =>
  new Set(lists.map((list) => labelIn(list)?.origin?.snapshot));
