// An owner's part in snapshots: it takes those that are asked for, and lets go of those that nothing needs.
import type { Store } from '../crds/store.js';
import { ErasureSnapshot, type SnapshotResource } from '../crds/volume.js';
import { must } from '../system/collections.js';
import { Fault, ignoring } from '../system/fault.js';
import { newId, type System } from '../system/system.js';
import type { Checkpointer } from './checkpointer.js';
import { heirsOf, isUnfinished } from './lifecycle.js';
import type { Ownership } from './ownership.js';

/** Opening a volume reads the manifest of each. */
const MAX_SNAPSHOTS = 256;

export interface SnapshotHost {
  readonly system: System;
  readonly store: Store;
  readonly ownership: Ownership;
  readonly checkpointer: Checkpointer;
  size(): number;
  /** Resolves once the agents know the last root. */
  publish(): Promise<void>;
}

/** Tells the volume's snapshots that still have a resource or a clone. */
export async function neededSnapshotsOf(store: Store, volume: string): Promise<(entry: { id: string }) => boolean> {
  const { snapshots, checkpoints } = await heirsOf(store, volume);
  return ({ id }) => checkpoints.has(id) || snapshots.some(({ status }) => status?.id === id);
}

export async function tendSnapshots(
  host: SnapshotHost,
  name: string,
  seen: readonly SnapshotResource[],
): Promise<void> {
  const { store, checkpointer, ownership } = host;
  const ids = new Set(seen.map(({ status }) => status?.id));
  if (checkpointer.snapshots.some(({ id }) => !ids.has(id))) {
    const isNeeded = await neededSnapshotsOf(store, ownership.claim.id);
    if (!checkpointer.snapshots.every(isNeeded)) await checkpointer.checkpoint((all) => all.filter(isNeeded));
  }
  for (const snapshot of seen) {
    if (isUnfinished(snapshot, name, ownership.claim.id))
      await take(host, snapshot).catch(ignoring('Conflict', 'NotFound'));
  }
}

async function take(host: SnapshotHost, asked: SnapshotResource): Promise<void> {
  const { system, store, checkpointer, ownership } = host;
  const { name } = asked.metadata;
  const id = asked.status?.id ?? newId(system);
  const entry = () => checkpointer.snapshots.find((each) => each.id === id);
  if (!entry() && checkpointer.snapshots.length >= MAX_SNAPSHOTS) {
    const message = `A volume has at most ${MAX_SNAPSHOTS} snapshots, counting deleted ones that clones still need.`;
    await store.replaceStatus(ErasureSnapshot, { ...asked, status: { phase: 'Failed', message } });
    return;
  }
  const status = { phase: 'Pending', id, volumeId: ownership.claim.id } as const;
  const claimed = await store.replaceStatus(ErasureSnapshot, { ...asked, status });
  // Whoever deletes the volume after this check sees the claim and fails it, so that the swap below cannot land.
  const { metadata, spec } = await ownership.confirm();
  if (metadata.deletionTimestamp) throw new Fault('Conflict', 'the volume is being deleted');
  if (!entry()) await checkpointer.checkpoint((all) => [...all, { id, name, size: host.size() }]);
  // A salvage starts from the published root, and would free a snapshot that it does not list.
  await host.publish();
  const { checkpoint, size } = must(entry());
  await store.replaceStatus(ErasureSnapshot, {
    ...claimed,
    status: { ...status, phase: 'Ready', pool: spec.pool, size, checkpoint },
  });
}
