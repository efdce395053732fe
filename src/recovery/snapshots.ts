// Restores snapshots whose resource is lost while their volume still has its own. The volume goes on running.
import type { Store } from '../crds/store.js';
import { ErasureSnapshot, ErasureVolume, type VolumeStatus } from '../crds/volume.js';
import type { PoolClient } from '../pool/client.js';
import { sampleNewestHead } from '../pool/lists/fetch.js';
import type { Catalog } from '../protocol/catalog.js';
import { Fault, faultOf, isFault } from '../system/fault.js';
import { snapshotsOnDisks } from '../volume/space/deletion.js';
import { deletedSnapshotsOf, noteDeleted } from '../volume/space/dependents.js';
import type { FoundVolume } from './datasets.js';
import { restoreSnapshot } from './restore.js';

/** Returns the names of the snapshots that were restored. */
export async function restoreMissingSnapshots(
  { store, agents, pool }: PoolClient,
  volumes: readonly FoundVolume[],
  catalog: Catalog | undefined,
  salvage: boolean,
): Promise<string[]> {
  const resources = new Map((await store.list(ErasureVolume)).map((volume) => [volume.status?.id, volume]));
  const present = await snapshotIds(store);
  const names: string[] = [];
  for (const { id, list, entry } of volumes) {
    const { metadata, status } = resources.get(id) ?? {};
    if (!metadata || !status) continue;
    // A volume in use may have freed the checkpoint that `list` names, so a failed read is retried with a fresh list.
    const readAgain = async (own: VolumeStatus) => snapshotsOnDisks(agents, own, await sampleNewestHead(agents, id));
    const stored = await snapshotsOnDisks(agents, status, list)
      .catch(() => readAgain({ ...status, root: undefined }))
      .catch((error: unknown) => {
        if (salvage && isFault(error, 'Unavailable', 'Damaged')) return [];
        const { code, message } = faultOf(error);
        throw new Fault(code, `the snapshots of volume ${metadata.name} cannot be listed: ${message}`);
      });
    const absent = stored.filter((dependent) => !present.has(dependent.id));
    if (absent.length === 0) continue;
    // Read again, so that a snapshot that was taken or deleted meanwhile does not count as lost. The order matters: a
    // deletion is noted on the volume before the snapshot's resource goes.
    const [taken, deleted] = [
      await snapshotIds(store),
      deletedSnapshotsOf(await store.get(ErasureVolume, metadata.name)),
    ];
    for (const { name, size = 0, ...dependent } of absent) {
      if (taken.has(dependent.id) || deleted.includes(dependent.id)) continue;
      if (name === undefined || entry?.deleted.includes(dependent.id)) {
        await noteDeleted(store, metadata.name, id, [dependent.id]);
        continue;
      }
      const source = catalog?.snapshots.find((each) => each.id === dependent.id)?.volume ?? metadata.name;
      const keptBy = { id, name: metadata.name };
      names.push(await restoreSnapshot(store, pool.metadata.name, { ...dependent, name, size }, source, keptBy));
    }
  }
  return names;
}

const snapshotIds = async (store: Store) =>
  new Set((await store.list(ErasureSnapshot)).map(({ status }) => status?.id));
