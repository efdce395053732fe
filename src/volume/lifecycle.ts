// Making and deleting volumes. The command line and the controller both act through this, and may do so at once.
import { Lease } from '../crds/core.js';
import { FINALIZER, withoutFinalizer } from '../crds/kind.js';
import { ErasurePool } from '../crds/pool.js';
import { sameContent, update, type Store } from '../crds/store.js';
import { bytesOf } from '../crds/units.js';
import { ErasureSnapshot, ErasureVolume, isRetired, RECOVERED, RETIRED, volumeLeaseName } from '../crds/volume.js';
import type { Blob, SnapshotResource, VolumeResource, VolumeStatus } from '../crds/volume.js';
import type { Agents } from '../pool/agents.js';
import type { Cluster } from '../pool/client.js';
import { publish } from '../pool/list-set.js';
import { closedList, type VolumeLabel } from '../pool/live-list.js';
import { must } from '../system/collections.js';
import { Fault, ignoring } from '../system/fault.js';
import { newId } from '../system/system.js';
import { printable } from '../system/words.js';
import { BlobReader } from './blobs.js';
import { needsOf } from './manifest.js';

export const sizeOf = ({ spec }: VolumeResource): number => Math.ceil(bytesOf(spec.size) / 512) * 512;

export const isVisible = (volume: VolumeResource): boolean => !volume.metadata.deletionTimestamp && !isRetired(volume);

export async function findVolume(store: Store, name: string): Promise<VolumeResource & { status: VolumeStatus }> {
  const volume = await store.get(ErasureVolume, name);
  if (!volume || !isVisible(volume)) throw new Fault('NotFound', `there is no volume '${printable(name)}'`);
  if (volume.status?.phase === 'Ready') return { ...volume, status: volume.status };
  throw new Fault(
    'Unavailable',
    `volume ${name} is not ready: ${volume.status?.message ?? 'is the controller running?'}`,
  );
}

export function isUnfinished({ spec, status }: SnapshotResource, volume: string, id?: string): boolean {
  return spec.volume === volume && (status?.phase ?? 'Pending') === 'Pending' && (status?.volumeId ?? id) === id;
}

/** Takes a new volume as far towards Ready as it can go now. */
export async function provision(cluster: Cluster, given: VolumeResource): Promise<VolumeResource> {
  const { system, store } = cluster;
  let volume = given;
  if (volume.metadata.annotations?.[RECOVERED]) return volume;
  const { finalizers = [] } = volume.metadata;
  if (!finalizers.includes(FINALIZER)) {
    volume = await store.replace(ErasureVolume, {
      ...volume,
      metadata: { ...volume.metadata, finalizers: [...finalizers, FINALIZER] },
    });
  }
  while ((volume.status?.phase ?? 'Pending') === 'Pending') {
    const status = { id: volume.status?.id ?? newId(system), epoch: 0, ...(await nextStep(store, volume)) };
    if (sameContent(status, volume.status)) break;
    volume = await store.replaceStatus(ErasureVolume, { ...volume, status });
  }
  return volume;
}

async function nextStep(store: Store, volume: VolumeResource): Promise<Omit<VolumeStatus, 'id' | 'epoch'>> {
  const { pool: poolName, snapshot: snapshotName } = volume.spec;
  const failed = (message: string) => ({ phase: 'Failed', message }) as const;
  const pool = await store.get(ErasurePool, poolName);
  if (!pool) return { phase: 'Pending', message: `There is no ErasurePool ${poolName}.` };
  if (pool.metadata.deletionTimestamp) return failed(`Pool ${poolName} is being deleted.`);
  if (pool.spec.code.zones < 3)
    return failed(`Volumes need a pool of three or more zones, and ${poolName} has ${pool.spec.code.zones}.`);
  return snapshotName === undefined
    ? { phase: 'Ready' }
    : cloneStep(volume, snapshotName, await store.get(ErasureSnapshot, snapshotName));
}

/** A clone names its snapshot, and is ready only if the snapshot is still there after that. */
function cloneStep(
  volume: VolumeResource,
  name: string,
  snapshot?: SnapshotResource,
): Omit<VolumeStatus, 'id' | 'epoch'> {
  const { id, volumeId, pool, size = 0, checkpoint } = snapshot?.status ?? {};
  if (!id || !volumeId || !checkpoint)
    return { phase: 'Pending', message: `There is no ErasureSnapshot ${name} that is Ready.` };
  if (pool !== volume.spec.pool)
    return { phase: 'Failed', message: `Snapshot ${name} is in pool ${pool ?? ''}, and a clone must be too.` };
  if (size > sizeOf(volume))
    return { phase: 'Failed', message: `Snapshot ${name} has ${size} bytes, more than this volume's size.` };
  const origin = { volume: volumeId, snapshot: id, checkpoint };
  return sameContent(origin, volume.status?.origin)
    ? { phase: 'Ready', origin, root: checkpoint }
    : { phase: 'Pending', origin };
}

/** A volume's checkpoints that snapshots or their clones need, by snapshot id. */
export function checkpointsNeeded(
  id: string,
  snapshots: Iterable<SnapshotResource>,
  volumes: Iterable<VolumeResource>,
): Map<string, Blob> {
  const needed = new Map<string, Blob>();
  for (const { status } of snapshots)
    if (status?.volumeId === id && status.id && status.checkpoint) needed.set(status.id, status.checkpoint);
  for (const { status } of volumes)
    if (status?.origin?.volume === id) needed.set(status.origin.snapshot, status.origin.checkpoint);
  return needed;
}

/** Read afresh, and in this order: a clone that was made before its snapshot went is then sure to be seen. */
export async function heirsOf(
  store: Store,
  id: string,
): Promise<{ snapshots: SnapshotResource[]; checkpoints: Map<string, Blob> }> {
  const snapshots = await store.list(ErasureSnapshot);
  return { snapshots, checkpoints: checkpointsNeeded(id, snapshots, await store.list(ErasureVolume)) };
}

/**
 * Frees what no snapshot or clone needs of a volume that is deleted or retired, and whose owner is gone.
 * What they do need passes to a retired volume, so that the name is free at once.
 */
export async function reap({ store }: Cluster, agents: Agents | undefined, given: VolumeResource): Promise<void> {
  let volume = given;
  const { status } = volume;
  if (status?.owner)
    volume = await store.replaceStatus(ErasureVolume, {
      ...volume,
      status: { ...status, epoch: status.epoch + 1, owner: undefined },
    });
  if (status && agents) {
    for (const snapshot of await store.list(ErasureSnapshot)) {
      if (!isUnfinished(snapshot, volume.metadata.name, status.id)) continue;
      await store.replaceStatus(ErasureSnapshot, {
        ...snapshot,
        status: { phase: 'Failed', message: 'Its volume was deleted first.' },
      });
    }
    const { snapshots, checkpoints } = await heirsOf(store, status.id);
    const live = await needsOf(new BlobReader(agents), status.id, agents.view.placement.code.k, [
      ...checkpoints.values(),
    ]);
    const list = { ...closedList(status.id, live, checkpoints.size), volume: labelOf(volume, snapshots, checkpoints) };
    if (!(await publish(agents, list))) {
      throw new Fault('Unavailable', "fewer than half of the pool's nodes can be reached");
    }
    const lease = await store.get(Lease, volumeLeaseName(status.id));
    if (lease) await store.remove(Lease, lease).catch(ignoring('NotFound', 'Conflict'));
    if (checkpoints.size > 0) await retire(store, volume, [...checkpoints.keys()].sort());
    if (checkpoints.size > 0 && isRetired(volume)) return;
  } else if (status && isRetired(volume) && (await heirsOf(store, status.id)).checkpoints.size > 0) {
    // Its pool may be in the middle of being recovered.
    return;
  }
  volume = await store.replace(ErasureVolume, withoutFinalizer(volume));
  if (!volume.metadata.deletionTimestamp) await store.remove(ErasureVolume, volume);
}

export const retiredMetadata = (id: string) => ({
  name: `retired-${id}`,
  labels: { [RETIRED]: 'true' },
  finalizers: [FINALIZER],
});

export const RETIREMENT = {
  phase: 'Retired',
  message: 'It was deleted, and keeps only what its snapshots and their clones need.',
} as const;

function labelOf(
  volume: VolumeResource,
  snapshots: readonly SnapshotResource[],
  checkpoints: ReadonlyMap<string, Blob>,
): VolumeLabel | undefined {
  const heirs = [...checkpoints].map(([id, checkpoint]) => {
    const snapshot = snapshots.find(({ status }) => status?.id === id);
    return { id, checkpoint, name: snapshot?.metadata.name, size: snapshot?.status?.size };
  });
  const { metadata, status } = volume;
  return heirs.length > 0 ? { name: metadata.name, size: sizeOf(volume), origin: status?.origin, heirs } : undefined;
}

async function retire(store: Store, { spec, status }: VolumeResource, snapshots: string[]): Promise<void> {
  const { id, origin } = must(status);
  const metadata = retiredMetadata(id);
  const retired = await update(
    store,
    ErasureVolume,
    metadata.name,
    (last) => last ?? { metadata, spec: { pool: spec.pool, size: spec.size } },
  );
  await store.replaceStatus(ErasureVolume, {
    ...retired,
    status: { id, epoch: 0, ...RETIREMENT, origin, snapshots },
  });
}
