// Takes a snapshot of a volume, and waits for it.
import { ErasureSnapshot, ErasureVolume, type SnapshotResource } from '../crds/volume.js';
import type { Cluster } from '../pool/client.js';
import { Fault, ignoring, isFault } from '../system/fault.js';
import { findVolume } from '../volume/provision.js';
import { awaitSnapshot, deleteSnapshot } from '../volume/requests.js';

const WAITS = { everyMs: 100, forMs: 60_000 };

/** The volume's owner takes the snapshot, or the controller does if the volume has no owner or a dead one. */
export async function createSnapshot(cluster: Cluster, name: string, volume: string): Promise<SnapshotResource> {
  const { store } = cluster;
  await findVolume(store, volume);
  const asked = await store
    .create(ErasureSnapshot, { metadata: { name }, spec: { volume } })
    .catch((error: unknown) => {
      throw isFault(error, 'Conflict') ? new Fault('Conflict', `there is a snapshot ${name} already`) : error;
    });
  // A request that was left pending would be carried out at some later moment that nobody chose.
  const withdraw = () => deleteSnapshot(cluster, name).catch(ignoring('NotFound'));
  const done = await awaitSnapshot(cluster, asked, WAITS).catch(async (error: unknown) => {
    if (isFault(error, 'NotFound')) await withdraw();
    throw error;
  });
  if (!done) throw new Fault('NotFound', `snapshot ${name} was deleted before it was taken`);
  if (done.status?.phase === 'Ready') return done;
  await withdraw();
  const owner = (await store.get(ErasureVolume, volume))?.status?.owner;
  const hint = owner
    ? `Its owner on ${owner.node} did not answer, and is not known to be dead.`
    : 'Is the controller running?';
  throw new Fault('Unavailable', `no snapshot of volume ${volume} was taken. ${done.status?.message ?? hint}`);
}
