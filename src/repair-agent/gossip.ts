// How live lists and placements reach a node that missed them, with no help from the API server.
import { newerAt, pull } from '../pool/lists/fetch.js';
import type { Parcel } from '../protocol/list-changes.js';
import { GOSSIP, type ListSummary } from '../protocol/pool-methods.js';
import { at, groupBy, unique } from '../system/collections.js';
import { AGENT_AWAY } from '../system/fault.js';
import type { DatasetId } from '../system/ids.js';
import { tolerating } from '../system/system.js';
import { Agreement } from './lists/agreement.js';
import type { PoolShard } from './pool-shard.js';

/** Of so many nodes, fewer than two have a published list once in 4,000 tries at worst. */
const MOST_WITNESSES = 16;

const store = (shard: PoolShard, parcel: Parcel) =>
  shard.accept(parcel).catch(tolerating(shard.system, 'storing a live list', 'Unreachable', 'WrongDisk'));

/** Fetches the node's newer live lists and its in-flight stripes. Returns whether this node now has all of those. */
export async function gossipWith(shard: PoolShard, node: string): Promise<boolean> {
  const { agents, lists, inFlightStripes } = shard;
  const exchange = async () => {
    const { result } = await agents.call(node, GOSSIP, { digest: lists.digest });
    // Before format 2 the pool may have agents of the first release, whose certificate permits everything anyway.
    if (shard.view.placement.format >= 2) await takeAgreed(shard, result, node);
    else for await (const parcel of newerAt(lists, agents, node, result)) await store(shard, parcel);
    for (const stripe of result.reach) inFlightStripes.noteSettled(stripe);
    return lists.lacking(result).datasetIds.length === 0;
  };
  return (await exchange().catch(tolerating(shard.system, 'gossiping with a node', ...AGENT_AWAY))) ?? false;
}

/** Asks node after node for what the summary shows to be newer, and takes what two agree on. `source` gave the summary. */
export async function takeAgreed(shard: PoolShard, summary: ListSummary, source?: string): Promise<void> {
  const { agents, lists, system } = shard;
  const agreement = new Agreement(lists);
  const ask = async (node: string, ids: DatasetId[], groups: string[], believed: (parcel: Parcel) => Parcel) => {
    for await (const given of pull(lists, agents, node, ids, groups, { impatient: true })) {
      const parcel = believed(given);
      if (parcel.changes.length + parcel.deleted.length > 0) await store(shard, parcel);
    }
    return true;
  };
  const away = tolerating(system, 'fetching live lists', ...AGENT_AWAY);
  let wanted = lists.lacking(summary);
  if (wanted.datasetIds.length + wanted.groups.length === 0) return;
  let { groups } = wanted;
  for (const node of witnessesFor(shard, source)) {
    await ask(node, wanted.datasetIds, wanted.groups, (parcel) => agreement.agreedOf(node, parcel)).catch(away);
    wanted = lists.lacking(summary);
    if (node === source) groups = agreement.groupsWithNews(node);
    wanted.groups = wanted.groups.filter((name) => groups.includes(name));
    if (wanted.datasetIds.length + wanted.groups.length === 0) return;
  }
  // With no list at all, a new disk would never be given the dataset's blocks. In a small pool, the last list may be left on one node.
  for (const id of wanted.datasetIds) {
    const node = lists.get(id) ? undefined : agreement.newestAt(id);
    const ownOf = ({ changes }: Parcel) => ({ changes: changes.filter(({ head }) => head.owner === id), deleted: [] });
    if (node) await ask(node, [id], [], ownOf).catch(away);
  }
}

/** The source, and then other nodes at random, those that seem down last. */
function witnessesFor({ agents, host, system, view }: PoolShard, source?: string): string[] {
  const others = view.placement.spec.nodes.map(({ name }) => name).filter((name) => name !== host.node);
  const shuffled = others
    .map((name) => ({ name, rank: Number(agents.seemsDown(name)) * 2 ** 16 + system.randomBytes(2).readUInt16LE() }))
    .sort((a, b) => a.rank - b.rank);
  return unique([...(source ? [source] : []), ...shuffled.slice(0, MOST_WITNESSES).map(({ name }) => name)]);
}

/**
 * Gossips with the next node of this zone, and with the node at the same position in the next zone, skipping nodes that
 * do not answer. Fixed neighbours keep the number of connections small.
 */
export async function gossip(shard: PoolShard, hasLeftovers: boolean): Promise<void> {
  const zones = [...groupBy(shard.view.placement.spec.nodes, ({ zone }) => zone).values()].map((nodes) =>
    nodes.map(({ name }) => name),
  );
  const home = zones.findIndex((names) => names.includes(shard.host.node));
  // A node that has left the pool is sent no lists. It asks for them only while it has blocks or journals to delete.
  if (home < 0) return askFirstAlive(shard, hasLeftovers ? zones.flat() : []);
  const place = at(zones, home).indexOf(shard.host.node);
  const from = <T>(items: T[], start: number) => [
    ...items.slice(start % items.length),
    ...items.slice(0, start % items.length),
  ];
  const inZone = from(at(zones, home), place).slice(1);
  const beyond = from(zones, home)
    .slice(1)
    .flatMap((names) => from(names, place));
  await Promise.all([askFirstAlive(shard, inZone), askFirstAlive(shard, beyond)]);
}

async function askFirstAlive(shard: PoolShard, nodes: readonly string[]): Promise<void> {
  for (const node of nodes) if (shard.host.stopping.aborted || (await gossipWith(shard, node))) return;
}
