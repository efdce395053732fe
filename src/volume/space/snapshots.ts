// An owner's part in snapshots: it takes those that are asked for, and lets go of those that were deleted.
import { identified, identityOf, IDENTITY, isIdentified } from '../../crds/identity.js';
import type { Store } from '../../crds/store.js';
import { ErasureSnapshot, ErasureVolume, retiredName, type SnapshotResource } from '../../crds/volume.js';
import type { PoolClient } from '../../pool/client.js';
import { isClosedVersion } from '../../protocol/live-list.js';
import { must } from '../../system/collections.js';
import { Fault, ignoring } from '../../system/fault.js';
import { printable } from '../../system/format.js';
import { asVolumeId, type SnapshotId } from '../../system/ids.js';
import { newId } from '../../system/system.js';
import type { Checkpointer } from '../map/checkpointer.js';
import { findOrphanedVolumes, listsOnDisks } from '../ownership/orphaned.js';
import type { Ownership } from '../ownership/ownership.js';
import type { Parts } from '../parts.js';
import { isUnfinished } from '../provision.js';
import { checkpointsNeeded, deletedSnapshotsOf, dependentsOf, originsOf } from './dependents.js';
import type { ListPublisher } from './list-publisher.js';

export class Snapshotter {
  constructor(
    private readonly parts: Parts,
    private readonly client: PoolClient,
    private readonly ownership: Ownership,
    private readonly checkpointer: Checkpointer,
    private readonly publisher: ListPublisher,
  ) {}

  /** The ids of the volume's snapshots that none of these resources has. */
  absentFrom(seen: Iterable<SnapshotResource>): SnapshotId[] {
    const ids = new Set([...seen].map(({ status }) => status?.id));
    return this.checkpointer.snapshots.flatMap(({ id }) => (ids.has(id) ? [] : [id]));
  }

  async reconcile(seen: readonly SnapshotResource[]): Promise<void> {
    const needless = await this.needlessAmong(this.absentFrom(seen));
    if (needless.length > 0)
      await this.checkpointer
        .checkpoint((all) => all.filter(({ id }) => !needless.includes(id)))
        .catch(ignoring('Unavailable'));
    for (const snapshot of seen) {
      if (isUnfinished(snapshot, this.parts.context.name, this.ownership.tenure.id))
        await this.take(snapshot).catch(ignoring('Conflict', 'NotFound'));
    }
  }

  /** Of the volume's snapshots with these ids, those that are known to be deleted, and that no clone needs. */
  async needlessAmong(absent: readonly SnapshotId[]): Promise<SnapshotId[]> {
    const { client, ownership } = this;
    const { store } = client;
    // A snapshot that a clone needs stays absent for good, and must not have every resource listed at each pass.
    const volumes = absent.length > 0 ? store.cached?.(ErasureVolume)?.values() : undefined;
    const cloned = checkpointsNeeded(ownership.tenure.id, [], volumes ?? []);
    const ids = absent.filter((id) => !cloned.has(id));
    const find = async () => {
      const deleted = deletedSnapshotsOf(await ownership.confirm()).filter((id) => ids.includes(id));
      if (deleted.length === 0) return [];
      const { snapshots, checkpoints } = await dependentsOf(store, ownership.tenure.id);
      const unnamed = deleted.filter(
        (id) => !checkpoints.has(id) && !snapshots.some(({ status }) => status?.id === id),
      );
      if (unnamed.length === 0) return [];
      const origins = originsOf(await findOrphanedVolumes(store, client));
      return unnamed.filter((id) => !origins.has(id));
    };
    return ids.length === 0 ? [] : ((await find().catch(ignoring('Unavailable'))) ?? []);
  }

  /** The id of a snapshot of that name, of this volume or a deleted one, that has lost its resource. */
  private async lostNamesake(name: string): Promise<SnapshotId | undefined> {
    const { client, checkpointer, ownership } = this;
    const { store } = client;
    const retired = await listsOnDisks(client, (_, version) => isClosedVersion(version));
    const volumes = [
      { snapshots: checkpointer.snapshots, read: () => ownership.confirm() },
      ...retired.map(({ owner, volume }) => ({
        snapshots: volume?.heirs ?? [],
        read: () => store.get(ErasureVolume, retiredName(asVolumeId(owner))),
      })),
    ];
    for (const { snapshots, read } of volumes) {
      const namesakes = snapshots.flatMap((each) => (each.name === name ? [each.id] : []));
      if (namesakes.length === 0) continue;
      const present = (await store.list(ErasureSnapshot)).map(({ status }) => status?.id);
      const deleted = deletedSnapshotsOf(await read());
      const lost = namesakes.find((id) => !present.includes(id) && !deleted.includes(id));
      if (lost) return lost;
    }
    return undefined;
  }

  private async take(asked: SnapshotResource): Promise<void> {
    const { checkpointer, ownership } = this;
    const { system, store } = this.client;
    const { name } = asked.metadata;
    const formerId = asked.status?.id ? undefined : (identityOf(asked) ?? (await this.lostNamesake(name)));
    if (formerId !== undefined) return refuseSnapshot(store, asked, formerId);
    const id = asked.status?.id ?? newId(system);
    const entry = () => checkpointer.snapshots.find((each) => each.id === id);
    const { maxSnapshots } = this.parts.map.index;
    if (!entry() && checkpointer.snapshots.length >= maxSnapshots) {
      const message = `A volume has at most ${maxSnapshots} snapshots, counting deleted ones that clones still need.`;
      await store.replaceStatus(ErasureSnapshot, { ...asked, status: { phase: 'Failed', message } });
      return;
    }
    const status = { phase: 'Pending', id, volumeId: ownership.tenure.id } as const;
    let pending = await store.replaceStatus(ErasureSnapshot, { ...asked, status });
    // The snapshot has its finalizer before it has stripes, so that its deletion is sure to be noted.
    if (!isIdentified(pending, id)) pending = await store.replace(ErasureSnapshot, identified(pending, id));
    // Whoever deletes the volume after this check sees the Pending snapshot and fails it, so the swap below cannot
    // land.
    const { metadata, spec } = await ownership.confirm();
    if (metadata.deletionTimestamp) throw new Fault('Conflict', 'the volume is being deleted');
    if (!entry())
      await checkpointer.checkpoint((all) => [...all, { id, name, size: this.parts.deviceState.sizeBytes }]);
    // A salvage starts from the published root, and would free a snapshot that it does not list.
    await this.publisher.publish();
    const { checkpoint, size } = must(entry());
    await store.replaceStatus(ErasureSnapshot, {
      ...pending,
      status: { ...status, phase: 'Ready', pool: spec.pool, size, checkpoint },
    });
  }
}

/** Fails a snapshot that was restored without its status. Taking it anew would pass off today's content as the old. */
export async function refuseSnapshot(store: Store, snapshot: SnapshotResource, formerId: SnapshotId): Promise<void> {
  const anew = identityOf(snapshot) === undefined ? 'under another name' : `without the annotation ${IDENTITY}`;
  const message = `It stands for snapshot ${printable(formerId.slice(0, 64))}, which was taken earlier, and is not taken again. Run unilrc recover to give it its content back. For a new snapshot, make one ${anew}.`;
  await store.replaceStatus(ErasureSnapshot, {
    ...snapshot,
    status: { phase: 'Failed', message, awaitsRecovery: true },
  });
}
