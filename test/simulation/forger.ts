// An agent that has fallen into wrong hands. It keeps its own blocks, and tries to have the others delete theirs.
import assert from 'node:assert/strict';
import { pageChecksums } from '../../src/codec/checksum.js';
import { wholeChange } from '../../src/pool/lists/live-lists.js';
import { FENCE } from '../../src/protocol/journal-methods.js';
import { encodeParcel } from '../../src/protocol/list-changes.js';
import { closedList, tombstone } from '../../src/protocol/live-list.js';
import { GOSSIP, PUBLISH, PULL_LISTS, PUSH_LISTS, WRITE } from '../../src/protocol/pool-methods.js';
import { StripeSet } from '../../src/protocol/stripe-set.js';
import { digestOf, setOf } from '../../src/protocol/stripe.js';
import { rangeOf } from '../../src/protocol/tombstones.js';
import { faultOf } from '../../src/system/fault.js';

export const shardOn = (pool, node) => [...pool.running.get(node).maintenances.values()][0]?.shard;

/** Has the agent tell callers of these roles that every dataset is deleted, or empty. Returns what ends that. */
export function forgeLists(pool, node, roles, how) {
  const [{ service }, { lists }] = [pool.running.get(node), shardOn(pool, node)];
  const emptied = () => lists.all().map(({ owner }) => closedList(owner, StripeSet.EMPTY, 1));
  const ranges = () => lists.all().map(({ owner }) => rangeOf(owner));
  const honest = Object.getPrototypeOf(service).answer.bind(service);
  service.answer = async (method, params, body, caller) => {
    const answer = await honest(method, params, body, caller);
    if (!roles.includes(caller)) return answer;
    if (method === GOSSIP.name && how === 'deleted')
      answer.result.deleted = Object.fromEntries(ranges().map(([series]) => [series.slice(0, 2), 'f']));
    else if (method === GOSSIP.name)
      answer.result.versions = Object.fromEntries(emptied().map(({ owner, version }) => [owner, version]));
    else if (method === 'survey') answer.result.digest = 'f';
    if (method !== PULL_LISTS.name) return answer;
    const parcel = encodeParcel(
      how === 'deleted' ? { changes: [], deleted: ranges() } : { changes: emptied().map(wholeChange), deleted: [] },
    );
    return { result: { parcel: '', totalBytes: parcel.length, count: params.since.length }, body: [parcel] };
  };
  return () => delete service.answer;
}

/** Calls the other agents with the node's certificate. Resolves with the faults, once none of the calls has succeeded. */
export async function askTheWorst(pool, node, { id, journal = [] }) {
  const { agents, view } = shardOn(pool, node);
  const { placement } = view;
  const parcel = encodeParcel({ changes: [], deleted: [rangeOf(id)] });
  const calls = [
    ...placement.spec.nodes.flatMap(({ name }) => [
      [name, PUBLISH, { list: tombstone(id) }],
      [name, PUSH_LISTS, { parcel: '', offset: 0, totalBytes: parcel.length }, { body: [parcel] }],
    ]),
    ...journal.map(({ id: member, disk }) => [
      placement.disk(disk)?.node ?? node,
      FENCE,
      { disk, volume: id, member, run: 'f'.repeat(24) },
    ]),
  ];
  const granted = ([, { name }]) => assert.fail(`an agent's ${name} request was granted`);
  const toOthers = calls.filter(([name]) => name !== node);
  return Promise.all(toOthers.map((call) => agents.call(...call).then(() => granted(call), faultOf)));
}

/** Offers another agent a block of other bytes, with digests that fit them. */
export function overwrite(pool, node, stripe, slot, blockBytes) {
  const { agents, view } = shardOn(pool, node);
  const data = pool.random.bytes(blockBytes);
  const digests = Array(view.placement.code.n).fill(digestOf(pageChecksums(data)));
  const disk = view.placement.diskAt(setOf(view.placement, stripe), slot);
  return agents.call(disk.node, WRITE, { disk: disk.id, stripe, slot, digests, purpose: 'repair' }, { body: [data] });
}
