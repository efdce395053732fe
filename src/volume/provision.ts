// Making volumes. The command line and the controller both act through this, and may do so at once.
import { formerIdOf, identified, IDENTITY, withFinalizer } from '../crds/identity.js';
import { ErasurePlacement } from '../crds/placement.js';
import { ErasurePool, type Pool } from '../crds/pool.js';
import { sameContent, type Store } from '../crds/store.js';
import { roundedSizeBytes } from '../crds/units.js';
import { ErasureSnapshot, ErasureVolume, isRetired, RECOVERED } from '../crds/volume.js';
import type { SnapshotResource, VolumeResource, VolumeStatus } from '../crds/volume.js';
import type { Agents } from '../pool/agents.js';
import type { ControlPlane } from '../pool/client.js';
import { newDatasetId } from '../pool/lists/dataset-ids.js';
import type { ListHead } from '../protocol/live-list.js';
import { Fault, faultOf, ignoring, isFault } from '../system/fault.js';
import { printable } from '../system/format.js';
import { asVolumeId, type VolumeId } from '../system/ids.js';
import { newId } from '../system/system.js';
import { namesakeIn, namesakeRefusal } from './ownership/orphaned.js';
import { whyOvercommitted } from './space/commitment.js';

type Step = Omit<VolumeStatus, 'id' | 'epoch'>;

/** The pool's volumes that have no resource. A fault means that too few disks have answered to tell. */
type FindOrphanedVolumes = (pool: Pool) => Promise<ListHead[]>;

/** What provisioning asks of a pool's agents. Without them, the id is random and the first owner looks for a namesake. */
export interface PoolHelp {
  readonly findOrphanedVolumes: FindOrphanedVolumes;
  readonly agents?: Agents | undefined;
}

export const sizeBytesOf = ({ spec }: VolumeResource): number => roundedSizeBytes(spec.size);

export const isVisible = (volume: VolumeResource): boolean => !volume.metadata.deletionTimestamp && !isRetired(volume);

/**
 * The resource was restored or copied without the status that leads to its data. It is not served, and frees nothing.
 */
export function awaitsRecovery(volume: VolumeResource): boolean {
  const { metadata, status } = volume;
  if (status?.awaitsRecovery || metadata.annotations?.[RECOVERED]) return true;
  // An earlier release's controller takes a restored volume for a new one.
  return !status?.epoch && formerIdOf(volume) !== undefined;
}

const restoredRefusal = (id: VolumeId) =>
  `It was restored or copied from volume ${printable(id.slice(0, 64))} without its status. Run unilrc recover to give it its data back. For a new, empty volume, take off the annotation ${IDENTITY}.`;

export async function findVolume(store: Store, name: string): Promise<VolumeResource & { status: VolumeStatus }> {
  const volume = await store.get(ErasureVolume, name);
  if (!volume || !isVisible(volume)) throw new Fault('NotFound', `there is no volume '${printable(name)}'`);
  const { status } = volume;
  const formerId = status?.epoch ? undefined : formerIdOf(volume);
  if (status?.phase === 'Ready' && formerId === undefined) return { ...volume, status };
  const reason = formerId === undefined ? status?.message : restoredRefusal(formerId);
  throw new Fault('Unavailable', `volume ${name} is not ready: ${reason ?? 'is the controller running?'}`);
}

export function isUnfinished({ metadata, spec, status }: SnapshotResource, volume: string, id?: VolumeId): boolean {
  if (metadata.deletionTimestamp) return false;
  return spec.volume === volume && (status?.phase ?? 'Pending') === 'Pending' && (status?.volumeId ?? id) === id;
}

/** Takes a new volume as far towards Ready as it can go now, and refuses one that is not new. */
export async function provision(
  { system, store }: ControlPlane,
  given: VolumeResource,
  help?: PoolHelp,
): Promise<VolumeResource> {
  let volume = given;
  if (volume.metadata.annotations?.[RECOVERED]) return volume;
  if (withFinalizer(volume) !== volume) volume = await store.replace(ErasureVolume, withFinalizer(volume));
  let orphaned: Promise<ListHead[]> | undefined;
  const findOnce: FindOrphanedVolumes = (pool) => (orphaned ??= help?.findOrphanedVolumes(pool) ?? Promise.resolve([]));
  while ((volume.status?.phase ?? 'Pending') === 'Pending' || volume.status?.awaitsRecovery) {
    const id =
      volume.status?.id ??
      asVolumeId(help?.agents ? await newDatasetId(help.agents, volume.metadata.uid) : newId(system));
    const status = { id, epoch: 0, ...(await nextStep(store, volume, findOnce)) };
    if (sameContent(status, volume.status)) break;
    volume = await store.replaceStatus(ErasureVolume, { ...volume, status });
    if (status.phase === 'Ready')
      return (await store.replace(ErasureVolume, identified(volume, status.id)).catch(ignoring('Conflict'))) ?? volume;
  }
  return volume;
}

async function nextStep(store: Store, volume: VolumeResource, findOrphanedVolumes: FindOrphanedVolumes): Promise<Step> {
  const { pool: poolName, snapshot: snapshotName } = volume.spec;
  const failed = (message: string) => ({ phase: 'Failed', message }) as const;
  // Not Pending, which an earlier release's controller would make Ready.
  const refused = (message: string) => ({ ...failed(message), awaitsRecovery: true });
  const formerId = formerIdOf(volume);
  if (isRetired(volume)) return refused('It was restored without its status. Run unilrc recover.');
  if (formerId !== undefined) return refused(restoredRefusal(formerId));
  const pool = await store.get(ErasurePool, poolName);
  if (!pool) return { phase: 'Pending', message: `There is no ErasurePool ${poolName}.` };
  if (pool.metadata.deletionTimestamp) return failed(`Pool ${poolName} is being deleted.`);
  if (pool.spec.code.zones < 3)
    return failed(`Volumes need a pool of three or more zones, and ${poolName} has ${pool.spec.code.zones}.`);
  // An engine of the first release would serve it, and store plain pages.
  if (volume.spec.encrypted && ((await store.get(ErasurePlacement, poolName))?.spec.format ?? 1) < 2)
    return { phase: 'Pending', message: `Encryption needs format 2, which pool ${poolName} does not have yet.` };
  const orphaned = await findOrphanedVolumes(pool).catch(faultOf);
  if (isFault(orphaned))
    return { phase: 'Pending', message: `The disks cannot show yet that it is new: ${orphaned.message}` };
  const namesake = namesakeIn(orphaned, volume.metadata.name);
  if (namesake) return refused(namesakeRefusal(namesake));
  const excess = await whyOvercommitted(store, pool, volume.metadata.name, sizeBytesOf(volume));
  if (excess)
    return pool.status?.capacityBytes
      ? failed(excess)
      : { phase: 'Pending', message: 'The capacity of its pool is not known yet.' };
  return snapshotName === undefined
    ? { phase: 'Ready' }
    : cloneStep(volume, snapshotName, await store.get(ErasureSnapshot, snapshotName));
}

/**
 * Takes two passes: a clone first records its origin, which pins the snapshot, and is Ready if the snapshot still
 * exists.
 */
function cloneStep(volume: VolumeResource, name: string, snapshot?: SnapshotResource): Step {
  const { id, volumeId, pool, size = 0, checkpoint } = snapshot?.status ?? {};
  if (snapshot?.status?.awaitsRecovery)
    return { phase: 'Pending', message: `Snapshot ${name} was restored without its status. Run unilrc recover.` };
  if (!id || !volumeId || !checkpoint || snapshot?.metadata.deletionTimestamp)
    return { phase: 'Pending', message: `There is no ErasureSnapshot ${name} that is Ready.` };
  if (pool !== volume.spec.pool)
    return { phase: 'Failed', message: `Snapshot ${name} is in pool ${pool ?? ''}, and a clone must be too.` };
  if (size > sizeBytesOf(volume))
    return { phase: 'Failed', message: `Snapshot ${name} has ${size} bytes, more than this volume's size.` };
  if (!checkpoint.encrypted !== !volume.spec.encrypted) {
    const how = checkpoint.encrypted
      ? 'is encrypted, so its clone must be'
      : 'is not encrypted, so its clone cannot be';
    return { phase: 'Failed', message: `Snapshot ${name} ${how}.` };
  }
  const origin = { volume: volumeId, snapshot: id, checkpoint };
  return sameContent(origin, volume.status?.origin)
    ? { phase: 'Ready', origin, root: checkpoint }
    : { phase: 'Pending', origin };
}
