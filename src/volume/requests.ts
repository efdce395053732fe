// What the command line and the CSI driver both ask of volumes and snapshots.
import { update, type Store } from '../crds/store.js';
import { roundedSizeBytes } from '../crds/units.js';
import {
  ErasureSnapshot,
  ErasureVolume,
  type Compression,
  type SnapshotResource,
  type VolumeResource,
} from '../crds/volume.js';
import { findPool, type ControlPlane } from '../pool/client.js';
import { poll } from '../system/clock.js';
import { Fault, ignoring } from '../system/fault.js';
import type { OwnerToken } from '../system/ids.js';
import { outwaitOwner } from './ownership/ownership.js';
import { findVolume, isVisible, sizeBytesOf } from './provision.js';
import { whyOvercommitted } from './space/commitment.js';
import { finishDeletion } from './space/dependents.js';

export const MAX_VOLUME_BYTES = 2 ** 50;

/** For a change that conflicts with the controller's work on the same resource. */
export const RETRIES = { everyMs: 100, forMs: 30_000 };

export function quantityOf(bytes: number): string {
  if (bytes < 4096 || bytes > MAX_VOLUME_BYTES)
    throw new Fault('Invalid', `a volume's size is from 4Ki to 1Pi, and ${bytes} bytes is not`);
  const power = [5, 4, 3, 2, 1].find((each) => bytes % 1024 ** each === 0);
  return power ? `${bytes / 1024 ** power}${'KMGTP'.charAt(power - 1)}i` : String(bytes);
}

/** Changes the spec of this very volume, and not of a later one of its name. */
function editSpec(
  store: Store,
  found: VolumeResource,
  change: (current: VolumeResource) => Partial<VolumeResource['spec']>,
) {
  const { name } = found.metadata;
  return update(store, ErasureVolume, name, (current) => {
    if (!current || current.status?.id !== found.status?.id)
      throw new Fault('NotFound', `volume ${name} has been deleted`);
    return { ...current, spec: { ...current.spec, ...change(current) } };
  });
}

export async function growVolume({ store }: ControlPlane, name: string, sizeBytes: number): Promise<VolumeResource> {
  const found = await findVolume(store, name);
  if (roundedSizeBytes(sizeBytes) > sizeBytesOf(found)) {
    const pool = await findPool(store, found.spec.pool).catch(ignoring('NotFound'));
    const excess = pool && (await whyOvercommitted(store, pool, name, roundedSizeBytes(sizeBytes)));
    if (excess) throw new Fault('NoSpace', excess);
  }
  return editSpec(store, found, (current) => {
    if (roundedSizeBytes(sizeBytes) === sizeBytesOf(current)) return {};
    if (roundedSizeBytes(sizeBytes) < sizeBytesOf(current))
      throw new Fault('Invalid', `volume ${name} has ${sizeBytesOf(current)} bytes, and cannot shrink to ${sizeBytes}`);
    return { size: quantityOf(sizeBytes) };
  });
}

/** Its owner then rewrites what it has stored in another way. With no owner, the controller does. */
export async function setCompression({ store }: ControlPlane, name: string, compression: Compression) {
  return editSpec(store, await findVolume(store, name), () => ({ compression }));
}

/** Deletes a volume that has no live owner. Its space is freed afterwards, by `freeDeletedVolume`. */
export async function markDeleted(plane: ControlPlane, name: string, leaseMs: number): Promise<VolumeResource> {
  const { system, store } = plane;
  let outwaitedToken: OwnerToken | undefined;
  const marked = await poll(system.clock, { ...RETRIES, forMs: RETRIES.forMs + leaseMs }, async () => {
    const volume = await store.get(ErasureVolume, name);
    if (!volume || !isVisible(volume)) throw new Fault('NotFound', `there is no volume '${name}'`);
    const token = volume.status?.owner?.token;
    if (token !== outwaitedToken) await outwaitOwner(plane, volume, leaseMs);
    outwaitedToken = token;
    return store.remove(ErasureVolume, volume).then(() => volume, ignoring('Conflict'));
  });
  if (!marked) throw new Fault('Conflict', `volume ${name} keeps changing; try again`);
  return marked;
}

export async function deleteSnapshot({ system, store }: ControlPlane, name: string): Promise<void> {
  const deleted = await poll(system.clock, RETRIES, async () => {
    const snapshot = await store.get(ErasureSnapshot, name);
    if (!snapshot) throw new Fault('NotFound', `there is no snapshot '${name}'`);
    return store.remove(ErasureSnapshot, snapshot).then(() => true, ignoring('Conflict'));
  });
  if (!deleted) throw new Fault('Conflict', `snapshot ${name} keeps changing; try again`);
  // The snapshot is marked as deleted. If its finalizer cannot be taken off from here, the controller does that.
  const finish = async () => {
    const marked = await store.get(ErasureSnapshot, name);
    if (marked) await finishDeletion(store, marked);
    return true;
  };
  await poll(system.clock, RETRIES, () => finish().catch(ignoring('Conflict', 'NotFound'))).catch(
    ignoring('Unreachable', 'Failed'),
  );
}

/** Resolves with the snapshot once it is no longer Pending or the time is up, and with nothing once it is deleted. */
export async function awaitSnapshot(
  { system, store }: ControlPlane,
  { metadata: { name, uid } }: SnapshotResource,
  waits: { everyMs: number; forMs: number },
): Promise<SnapshotResource | undefined> {
  let snapshot: SnapshotResource | undefined;
  await poll(system.clock, waits, async () => {
    snapshot = await store.get(ErasureSnapshot, name);
    if (snapshot?.metadata.deletionTimestamp || snapshot?.metadata.uid !== uid) snapshot = undefined;
    if (!snapshot || (snapshot.status?.phase ?? 'Pending') !== 'Pending') return true;
    const volume = await store.get(ErasureVolume, snapshot.spec.volume);
    if (volume && isVisible(volume)) return false;
    // With its volume gone the snapshot can never be taken, but it may have been taken since it was read above.
    snapshot = await store.get(ErasureSnapshot, name);
    if (snapshot?.status?.phase === 'Ready') return true;
    throw new Fault('NotFound', `its volume was deleted before snapshot ${name} was taken`);
  });
  return snapshot;
}
