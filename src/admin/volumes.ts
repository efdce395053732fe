// Creates and deletes volumes without waiting for the controller.
//
// src/admin is what the commands do, free of flags and terminals: one file for each job. Nothing here prints or exits;
// a function returns its result or throws a Fault that is fit to show. The command line, the local pool and the
// simulation call it.
import { FINALIZER } from '../crds/kind.js';
import { ErasureSnapshot, ErasureVolume, type Compression, type VolumeResource } from '../crds/volume.js';
import { findPool, openPool, type Cluster, type PoolClient } from '../pool/client.js';
import type { ListHead } from '../protocol/live-list.js';
import { poll } from '../system/clock.js';
import { AGENT_AWAY, Fault, ignoring, isFault } from '../system/fault.js';
import { tolerating } from '../system/system.js';
import { findOrphanedVolumes } from '../volume/ownership/orphaned.js';
import { isVisible, provision } from '../volume/provision.js';
import { markDeleted, quantityOf, RETRIES } from '../volume/requests.js';
import { freeDeletedVolume } from '../volume/space/deletion.js';

/**
 * Live lists on the disks that no resource accounts for. If the agents are out of this machine's reach the result is
 * empty, which is safe because the volume's first owner asks them again before it serves.
 */
async function orphanedInReach(client?: PoolClient): Promise<ListHead[]> {
  const found = client && findOrphanedVolumes(client.store, client);
  return (await found?.catch(ignoring('Unavailable', 'Unreachable', 'Failed'))) ?? [];
}

/** A clone gets its snapshot's pool, size and encryption unless others are asked for. */
export async function volumeSpecFor(
  { store }: Cluster,
  wanted: { pool?: string; sizeBytes?: number; snapshot?: string; compression?: Compression; encrypted?: boolean },
): Promise<VolumeResource['spec']> {
  const { snapshot, compression } = wanted;
  const source = snapshot === undefined ? undefined : (await store.get(ErasureSnapshot, snapshot))?.status;
  if (source?.awaitsRecovery)
    throw new Fault('Unavailable', `snapshot ${snapshot ?? ''} is not ready: ${source.message ?? ''}`);
  if (snapshot !== undefined && source?.phase !== 'Ready')
    throw new Fault('NotFound', `there is no snapshot '${snapshot}' that is ready`);
  const pool = (await findPool(store, wanted.pool ?? source?.pool)).metadata.name;
  const encrypted = wanted.encrypted ?? source?.checkpoint?.encrypted;
  return { pool, size: quantityOf(wanted.sizeBytes ?? source?.size ?? 0), snapshot, compression, encrypted };
}

export async function createVolume(
  cluster: Cluster,
  name: string,
  spec: VolumeResource['spec'],
): Promise<VolumeResource> {
  const { system, store } = cluster;
  await store.create(ErasureVolume, { metadata: { name, finalizers: [FINALIZER] }, spec }).catch((error: unknown) => {
    throw isFault(error, 'Conflict') ? new Fault('Conflict', `there is a volume ${name} already`) : error;
  });
  const client = await openPool(cluster, spec.pool).catch(ignoring('Unavailable', 'NotFound', 'Failed'));
  const help = { findOrphanedVolumes: () => orphanedInReach(client), agents: client?.agents };
  const made = await poll(system.clock, RETRIES, async () => {
    const volume = await store.get(ErasureVolume, name);
    if (!volume || !isVisible(volume))
      throw new Fault('NotFound', `volume ${name} was deleted while it was being made`);
    return provision(cluster, volume, help).catch(ignoring('Conflict', 'NotFound'));
  }).finally(() => client?.close());
  if (made?.status?.phase === 'Ready') return made;
  if (made)
    await freeDeletedVolume(cluster, undefined, made).catch(
      tolerating(system, 'removing a refused volume', 'Conflict', 'NotFound', 'Unreachable'),
    );
  const code = made?.status?.awaitsRecovery ? 'Conflict' : 'Invalid';
  throw new Fault(code, `volume ${name} cannot be made. ${made?.status?.message ?? ''}`);
}

export async function deleteVolume(cluster: Cluster, name: string, leaseMs: number): Promise<void> {
  const { system, store } = cluster;
  const marked = await markDeleted(cluster, name, leaseMs);
  // The volume counts as deleted from here. If its space cannot be freed yet, the controller does that later.
  const leftToController = tolerating(system, 'freeing a deleted volume', 'NotFound', 'Unavailable', ...AGENT_AWAY);
  const client = await openPool(cluster, marked.spec.pool).catch(leftToController);
  const finish = async () => {
    const volume = await store.get(ErasureVolume, name);
    if (client && volume && volume.metadata.uid === marked.metadata.uid)
      await freeDeletedVolume(cluster, client, volume);
    return true;
  };
  await poll(system.clock, RETRIES, () => finish().catch(ignoring('Conflict'))).catch(leftToController);
  await client?.close();
}
