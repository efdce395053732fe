// Creates and deletes volumes and snapshots for the CSI controller service. All state is in the resources, so any step
// can be repeated.
//
// A transient condition must be answered with UNAVAILABLE or ABORTED. The provisioner stops retrying a claim promptly
// after INVALID_ARGUMENT, and the resizer after INVALID_ARGUMENT, NOT_FOUND or OUT_OF_RANGE.
import { FINALIZER } from '../../crds/kind.js';
import { ErasurePool } from '../../crds/pool.js';
import type { Store } from '../../crds/store.js';
import { SECTOR_BYTES } from '../../crds/units.js';
import {
  ErasureSnapshot,
  ErasureVolume,
  isEncrypted,
  type SnapshotResource,
  type VolumeResource,
} from '../../crds/volume.js';
import { findPool, type ControlPlane } from '../../pool/client.js';
import { poll } from '../../system/clock.js';
import { Fault, ignoring, isFault } from '../../system/fault.js';
import { findVolume, isVisible, sizeBytesOf } from '../../volume/provision.js';
import { awaitSnapshot, deleteSnapshot, markDeleted, quantityOf } from '../../volume/requests.js';
import { whyOvercommitted } from '../../volume/space/commitment.js';
import { digest, checkedName, sizeWithin, type CapacityRange } from '../request-fields.js';
import { CsiFault } from '../rpc.js';
import type { ClassParameters } from './class-parameters.js';

/** Shorter than the sidecars' time-out, so that their Events show our reason and not just a missed deadline. */
const WAITS = { everyMs: 250, forMs: 45_000 };
const DEFAULT_BYTES = 1 << 30;

export interface VolumeRequest extends ClassParameters {
  readonly name: string;
  readonly range: CapacityRange;
  readonly leastBytes: number;
  readonly snapshot?: string;
  /** The volume to be a clone of. */
  readonly source?: string;
}

/** A clone starts as a snapshot that is taken for it alone, and deleted afterwards. */
const clonePrefix = (name: string) => `clone-${digest(name)}-`;
const snapshotFor = ({ name, source, snapshot }: VolumeRequest) =>
  source ? clonePrefix(name) + digest(source) : snapshot;

const isSettled = (resource?: { status?: { phase: string } }) => (resource?.status?.phase ?? 'Pending') !== 'Pending';

export function poolFor(store: Store, name?: string): ReturnType<typeof findPool> {
  return findPool(store, name).catch((error: unknown) => {
    if (!isFault(error, 'Invalid')) throw error;
    throw new Fault('Invalid', error.message.replace('--pool', 'parameters.pool in the StorageClass'));
  });
}

/**
 * A missing pool is a transient fault, since it may be created at any moment. So is a choice between several pools
 * while all but one of them are being deleted.
 */
async function poolToUse(store: Store, name?: string): ReturnType<typeof findPool> {
  const pool = await poolFor(store, name).catch(async (error: unknown) => {
    if (!isFault(error, 'NotFound', 'Invalid')) throw error;
    const staying = (await store.list(ErasurePool)).filter(({ metadata }) => !metadata.deletionTimestamp);
    throw error.code === 'Invalid' && staying.length > 1 ? error : new Fault('Unavailable', error.message);
  });
  if (pool.metadata.deletionTimestamp) throw new Fault('Unavailable', `pool ${pool.metadata.name} is being deleted`);
  return pool;
}

/** Throws if the snapshot is gone. The volume is read second, so a clone that became Ready just before is accepted. */
async function expectSource({ store }: ControlPlane, name: string, snapshot: string): Promise<void> {
  if ((await store.get(ErasureSnapshot, snapshot)) || isSettled(await store.get(ErasureVolume, name))) return;
  throw new Fault('NotFound', `snapshot ${snapshot} was deleted before volume ${name} was made from it`);
}

export async function provideVolume(plane: ControlPlane, request: VolumeRequest): Promise<VolumeResource> {
  const { store, system } = plane;
  const { name, source } = request;
  const snapshot = snapshotFor(request);
  let volume = (await store.get(ErasureVolume, name)) ?? (await createVolume(plane, request));
  expectMatch(volume, request);
  try {
    if (snapshot && !isSettled(volume))
      await (source ? provideSnapshot(plane, snapshot, source) : readySnapshot(plane, snapshot));
    await poll(system.clock, WAITS, async () => {
      const current = await store.get(ErasureVolume, name);
      if (!current || !isVisible(current))
        throw new Fault('Conflict', `volume ${name} was deleted while it was being made`);
      volume = current;
      // A clone whose snapshot has been deleted would stay Pending for ever.
      if (snapshot && !isSettled(volume)) await expectSource(plane, name, snapshot);
      return isSettled(volume);
    });
    if (volume.status?.phase === 'Failed' && !volume.status.awaitsRecovery) {
      await poolToUse(store, volume.spec.pool).catch(async (error: unknown) => {
        await removeVolume(plane, name, 0);
        throw error;
      });
      throw new Fault('Invalid', volume.status.message ?? '');
    }
  } catch (error) {
    // After these errors the provisioner assumes that no volume was made, so it would never delete this resource.
    if (isFault(error, 'Invalid', 'NotFound')) await removeVolume(plane, name, 0);
    throw error;
  }
  if (volume.status?.phase !== 'Ready')
    throw new Fault(
      'Unavailable',
      `volume ${name} is not ready: ${volume.status?.message ?? 'is the controller running?'}`,
    );
  if (source && snapshot) await deleteSnapshot(plane, snapshot).catch(ignoring('NotFound'));
  return volume;
}

async function createVolume(plane: ControlPlane, request: VolumeRequest): Promise<VolumeResource> {
  const { name, range, leastBytes, compression, encrypted } = request;
  const origin = await originOf(plane, request);
  if (origin && origin.encrypted !== !!encrypted)
    throw new Fault(
      'Invalid',
      `its source is ${origin.encrypted ? '' : 'not '}encrypted, so its StorageClass must have encrypted: "${origin.encrypted}"`,
    );
  const pool = await poolToUse(plane.store, request.pool ?? origin?.pool);
  const { metadata, status } = pool;
  if (origin && origin.pool !== metadata.name)
    throw new Fault('Invalid', `its source is in pool ${origin.pool}, so it cannot be in ${metadata.name}`);
  if (status?.epoch === undefined) {
    const reason = status?.conditions?.find(({ type }) => type === 'Ready')?.message ?? 'is the controller running?';
    throw new Fault('Unavailable', `pool ${metadata.name} is not placed yet: ${reason}`);
  }
  const defaultBytes = range.required_bytes > 0 ? 0 : Math.min(DEFAULT_BYTES, range.limit_bytes || Infinity);
  const sizeBytes = sizeWithin(
    range,
    origin?.size ?? Math.max(leastBytes, defaultBytes - (defaultBytes % SECTOR_BYTES)),
  );
  const excess = await whyOvercommitted(plane.store, pool, name, sizeBytes);
  if (excess) throw new Fault('NoSpace', excess);
  return plane.store.create(ErasureVolume, {
    metadata: { name, finalizers: [FINALIZER] },
    spec: { pool: metadata.name, size: quantityOf(sizeBytes), snapshot: snapshotFor(request), compression, encrypted },
  });
}

async function originOf(plane: ControlPlane, { source, snapshot }: VolumeRequest) {
  if (snapshot) return readySnapshot(plane, snapshot);
  const volume = source ? await findVolume(plane.store, checkedName('volume', source)) : undefined;
  return volume && { pool: volume.spec.pool, size: sizeBytesOf(volume), encrypted: isEncrypted(volume) };
}

async function readySnapshot({ store }: ControlPlane, name: string) {
  const snapshot = await store.get(ErasureSnapshot, checkedName('snapshot', name));
  const { phase = 'Pending', awaitsRecovery, message, pool = '', size = 0 } = snapshot?.status ?? {};
  if (!snapshot || snapshot.metadata.deletionTimestamp || (phase === 'Failed' && !awaitsRecovery))
    throw new Fault('NotFound', `there is no snapshot ${name} that is ready`);
  if (phase !== 'Ready') throw new Fault('Unavailable', `snapshot ${name} is not ready. ${message ?? ''}`.trim());
  return { pool, size, encrypted: !!snapshot.status?.checkpoint?.encrypted };
}

function expectMatch(volume: VolumeResource, request: VolumeRequest): void {
  const { name, range, pool = volume.spec.pool } = request;
  if (!isVisible(volume)) throw new Fault('Conflict', `an earlier volume ${name} is still being deleted`);
  const sizeBytes = sizeBytesOf(volume);
  // A clone keeps its source's filesystem, so the least size of the requested filesystem does not apply.
  const minimumBytes = Math.max(range.required_bytes, snapshotFor(request) ? 0 : request.leastBytes);
  const fits = sizeBytes >= minimumBytes && sizeBytes <= (range.limit_bytes || Infinity);
  const isAlike = pool === volume.spec.pool && !!request.encrypted === isEncrypted(volume);
  if (fits && isAlike && snapshotFor(request) === volume.spec.snapshot) return;
  const what = `${sizeBytes} bytes in pool ${volume.spec.pool}`;
  throw new CsiFault(
    'ALREADY_EXISTS',
    `there is a volume ${name} already, with another size, pool, encryption or source: ${what}`,
  );
}

export async function removeVolume(plane: ControlPlane, name: string, leaseMs: number): Promise<void> {
  const snapshot = (await plane.store.get(ErasureVolume, name))?.spec.snapshot;
  if (snapshot?.startsWith(clonePrefix(name))) await deleteSnapshot(plane, snapshot).catch(ignoring('NotFound'));
  await markDeleted(plane, name, leaseMs).catch(ignoring('NotFound'));
}

export async function provideSnapshot(plane: ControlPlane, name: string, volume: string): Promise<SnapshotResource> {
  const { store } = plane;
  let snapshot = await store.get(ErasureSnapshot, name);
  if (snapshot?.metadata.deletionTimestamp)
    throw new Fault('Conflict', `an earlier snapshot ${name} is still being deleted`);
  if (snapshot && snapshot.spec.volume !== volume)
    throw new CsiFault('ALREADY_EXISTS', `there is a snapshot ${name} already, of volume ${snapshot.spec.volume}`);
  if (snapshot?.status?.phase === 'Ready') return snapshot;
  try {
    const { owner } = (await findVolume(store, checkedName('volume', volume))).status;
    snapshot ??= await store.create(ErasureSnapshot, { metadata: { name }, spec: { volume } });
    snapshot = await awaitSnapshot(plane, snapshot, WAITS);
    if (!snapshot) throw new Fault('Conflict', `snapshot ${name} was deleted before it was taken`);
    const { phase, awaitsRecovery, message = '' } = snapshot.status ?? {};
    if (awaitsRecovery) throw new Fault('Unavailable', message);
    if (phase === 'Failed') throw new CsiFault('FAILED_PRECONDITION', message);
    if (phase === 'Ready') return snapshot;
    const taker = owner ? `the engine on ${owner.node}` : 'the controller';
    throw new Fault('Unavailable', `snapshot ${name} is waiting for ${taker}`);
  } catch (error) {
    if (isFault(error, 'Invalid', 'NotFound')) await deleteSnapshot(plane, name).catch(ignoring('NotFound'));
    throw error;
  }
}
