// An ErasureObject's resource and its live list: naming, ending a put, and freeing stripes. Clients and the controller
// both use this, so either can finish what the other began.
import { createHash } from 'node:crypto';
import { withoutFinalizer } from '../crds/kind.js';
import { ErasureObject, type StoredObject } from '../crds/object.js';
import type { Store } from '../crds/store.js';
import type { Agents } from '../pool/agents.js';
import { sampleNewestHead } from '../pool/lists/fetch.js';
import { publish } from '../pool/lists/publish.js';
import { isTombstone, tombstone, versionOf, type ListHead, type LiveList } from '../protocol/live-list.js';
import { StripeSet } from '../protocol/stripe-set.js';
import { ownerEpochOf, startOfOwnerEpoch, stripesIn } from '../protocol/stripe.js';
import { Fault } from '../system/fault.js';
import { printable } from '../system/format.js';

const MAX_NAME_BYTES = 1024;

/** Any text can name an object, so its resource's name is a readable hint followed by a hash. */
export function resourceNameOf(pool: string, name: string): string {
  const bytes = Buffer.byteLength(name);
  if (bytes === 0 || bytes > MAX_NAME_BYTES) {
    throw new Fault('Invalid', `an object's name has 1 to ${MAX_NAME_BYTES} bytes; this one has ${bytes}`);
  }
  return hashedName(pool, name);
}

function hashedName(pool: string, name: string): string {
  const hint = `${pool.slice(0, 20)} ${name}`.toLowerCase().match(/[a-z0-9]+/g) ?? [];
  return `${hint.join('-').slice(0, 60)}-${createHash('sha256').update(`${pool}/${name}`).digest('hex').slice(0, 20)}`;
}

/** Whether the resource is a manifest applied under another name. It has the original's id, and must free nothing. */
export const isCopy = ({ metadata, spec }: StoredObject): boolean => metadata.name !== hashedName(spec.pool, spec.name);

export const isReadable = (object: StoredObject): boolean =>
  !object.metadata.deletionTimestamp && !!object.spec.root && !isCopy(object);

/** Whether the disks have a put that the resource knows nothing of, as after a restore from an old backup. */
export async function isOutdated(store: Store, agents: Agents, object: StoredObject): Promise<boolean> {
  return isBehind(store, object, await sampleNewestHead(agents, object.spec.id));
}

async function isBehind(store: Store, { metadata, spec }: StoredObject, list?: ListHead): Promise<boolean> {
  const committed = list?.object?.root.run ?? '';
  if (committed <= (spec.root?.run ?? '')) return false;
  // A put commits its root before it publishes a list, so only a fresh read shows that the resource is behind.
  const current = await store.get(ErasureObject, metadata.name);
  return current?.spec.id === spec.id && committed > (current.spec.root?.run ?? '');
}

/** Refuses to read or replace an object whose resource was restored from a backup that is older than the disks. */
export async function expectCurrent(store: Store, agents: Agents, object: StoredObject): Promise<void> {
  const list = await sampleNewestHead(agents, object.spec.id);
  const name = printable(object.spec.name);
  if (await isBehind(store, object, list)) {
    const message = `the resource of object '${name}' is older than its data, as after a restore from a backup; run unilrc recover`;
    throw new Fault('Conflict', message);
  }
  if (!list || !isTombstone(list)) return;
  const current = await store.get(ErasureObject, object.metadata.name);
  if (current?.spec.id === object.spec.id && !current.metadata.deletionTimestamp)
    throw new Fault('Conflict', `object '${name}' was deleted, and only its resource was restored; delete it again`);
}

/** The object's live list. It is safe to publish however late: it never frees a stripe that a later state needs. */
function listOf(object: StoredObject, k: number): LiveList | undefined {
  const { metadata, spec } = object;
  const { id, root, writer } = spec;
  if (metadata.deletionTimestamp) return tombstone(id);
  if (!root) return undefined;
  // The stripes of a put that may yet commit must stay above the watermark.
  const run = startOfOwnerEpoch((writer ? ownerEpochOf(root.run) : spec.epoch) + 1);
  const live = StripeSet.of([{ run: root.run, start: 0, end: stripesIn(root.size, root.blockBytes, k) }]);
  return { owner: id, version: versionOf(run, 0), watermark: { run, seq: 0 }, live, object: { name: spec.name, root } };
}

/** The list that a survey may assume. It is never a tombstone: only `settle` deletes, having checked the disks. */
export function expectedListOf(object: StoredObject, k: number): LiveList | undefined {
  return isReadable(object) ? listOf(object, k) : undefined;
}

export function needsSettling({ metadata, spec }: StoredObject): boolean {
  return metadata.deletionTimestamp !== undefined || (!spec.writer && spec.settledEpoch < spec.epoch);
}

/** How `settle` fails in the ordinary course: the controller got there first, or the store or the agents are away. */
export const SETTLING_FAULTS = ['Conflict', 'NotFound', 'Unreachable', 'Unavailable', 'Stopped'] as const;

/** Publishes the object's live list, then records that in `settledEpoch`, or lets a deleted resource go. */
export async function settle(store: Store, agents: Agents, object: StoredObject): Promise<void> {
  if (!needsSettling(object)) return;
  if (isCopy(object) || (await isOutdated(store, agents, object))) {
    // This resource must not free stripes. If it is being deleted it goes without them; otherwise nothing changes.
    if (object.metadata.deletionTimestamp) await store.replace(ErasureObject, withoutFinalizer(object));
    return;
  }
  const list = listOf(object, agents.view.placement.code.k);
  if (!list) {
    // The object's first put never finished, so it has no content to keep.
    await store.remove(ErasureObject, object);
    const marked = await store.get(ErasureObject, object.metadata.name);
    if (marked?.metadata.deletionTimestamp) await settle(store, agents, marked);
    return;
  }
  if (!(await publish(agents, list)))
    throw new Fault('Unavailable', "fewer than half of the pool's nodes can be reached");
  const settled = { ...object, spec: { ...object.spec, settledEpoch: object.spec.epoch } };
  await store.replace(ErasureObject, object.metadata.deletionTimestamp ? withoutFinalizer(object) : settled);
}

/** Takes away the right to commit from the put in progress, which makes its stripes garbage. */
export function endPut(store: Store, object: StoredObject): Promise<StoredObject> {
  return store.replace(ErasureObject, { ...object, spec: { ...object.spec, writer: undefined } });
}
