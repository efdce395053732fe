// How live lists and placements reach a node that missed them, with no help from the API server.
import { newerAt } from '../pool/lists/fetch.js';
import { GOSSIP } from '../protocol/pool-methods.js';
import { at, groupBy } from '../system/collections.js';
import { AGENT_AWAY } from '../system/fault.js';
import { tolerating } from '../system/system.js';
import type { PoolShard } from './pool-shard.js';

/** Fetches the node's newer live lists and its in-flight stripes. Returns whether the node answered. */
export async function gossipWith(shard: PoolShard, node: string): Promise<boolean> {
  const { agents, lists, inFlightStripes } = shard;
  const exchange = async () => {
    const { result } = await agents.call(node, GOSSIP, { digest: lists.digest });
    for await (const parcel of newerAt(lists, agents, node, result))
      await shard.accept(parcel).catch(tolerating(shard.system, 'storing a live list', 'Unreachable', 'WrongDisk'));
    for (const stripe of result.reach) inFlightStripes.noteSettled(stripe);
    return true;
  };
  return (await exchange().catch(tolerating(shard.system, 'gossiping with a node', ...AGENT_AWAY))) ?? false;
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
