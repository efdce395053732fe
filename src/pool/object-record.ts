// The life of an ErasureObject, apart from its bytes. The client and the controller both act through this.
import { createHash } from 'node:crypto';
import { withoutFinalizer } from '../crds/kind.js';
import { ErasureObject, type StoredObject } from '../crds/object.js';
import type { Store } from '../crds/store.js';
import { Fault } from '../system/fault.js';
import type { Agents } from './agents.js';
import { publish } from './list-set.js';
import { tombstone, versionOf, type LiveList } from './live-list.js';
import { epochOf, startOfEpoch, stripesIn } from './stripe.js';

const MAX_NAME_BYTES = 1024;

/** Any text can name an object, so the resource is named by a hash, after a hint for people. */
export function resourceNameOf(pool: string, name: string): string {
  const bytes = Buffer.byteLength(name);
  if (bytes === 0 || bytes > MAX_NAME_BYTES) {
    throw new Fault('Invalid', `an object's name has 1 to ${MAX_NAME_BYTES} bytes; this one has ${bytes}`);
  }
  const hint = `${pool.slice(0, 20)} ${name}`.toLowerCase().match(/[a-z0-9]+/g) ?? [];
  return `${hint.join('-').slice(0, 60)}-${createHash('sha256').update(`${pool}/${name}`).digest('hex').slice(0, 20)}`;
}

export const isReadable = ({ metadata, spec }: StoredObject): boolean => !metadata.deletionTimestamp && !!spec.root;

/** A list that is true of the object now and can only become out of date, never wrong. */
export function listOf({ metadata, spec }: StoredObject, k: number): LiveList | undefined {
  const { id, root, writer } = spec;
  if (metadata.deletionTimestamp) return tombstone(id);
  if (!root) return undefined;
  // The stripes of a put that may yet commit must stay above the watermark.
  const run = startOfEpoch((writer ? epochOf(root.run) : spec.epoch) + 1);
  const live = root.size > 0 ? { [root.run]: [0, stripesIn(root.size, root.blockBytes, k)] } : {};
  return { owner: id, version: versionOf(run, 0), watermark: { run, seq: 0 }, live, object: { name: spec.name, root } };
}

export function needsSettling({ metadata, spec }: StoredObject): boolean {
  return metadata.deletionTimestamp !== undefined || (!spec.writer && spec.settledEpoch < spec.epoch);
}

/** Tells the agents what the object still needs, and records that they know. */
export async function settle(store: Store, agents: Agents, object: StoredObject): Promise<void> {
  if (!needsSettling(object)) return;
  const list = listOf(object, agents.view.placement.code.k);
  if (!list) {
    // Its first put never finished.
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

/** After this the put can never commit, so its stripes are garbage. */
export function endPut(store: Store, object: StoredObject): Promise<StoredObject> {
  return store.replace(ErasureObject, { ...object, spec: { ...object.spec, writer: undefined } });
}
