// What `unilrc plan -f` shows: how a pool would be placed on some nodes, taken as equal in size.
import { createHash } from 'node:crypto';
import { dimensionsOf } from '../codec/shape.js';
import {
  DEFAULT_SCHEDULING,
  describeLeftOut,
  obstacleToAgent,
  type LeftOut,
} from '../controller/pool/agent-scheduling.js';
import type { ClusterNode, PodScheduling } from '../crds/core.js';
import type { Pool } from '../crds/pool.js';
import { labelOf, selects } from '../crds/selector.js';
import { describeMargin, leastMargin, marginOf } from '../scheduler/margin.js';
import type { Offer } from '../scheduler/offer.js';
import { Placement } from '../scheduler/placement.js';
import { planPool, TRIAL_POOL_ID } from '../scheduler/plan.js';
import { verify } from '../scheduler/verify.js';
import { byName, groupBy, unique } from '../system/collections.js';
import { count, listed, table } from '../system/format.js';
import { asId } from '../system/ids.js';
import { describeEstimate, estimateFor } from './estimate-space.js';

/** Why the node cannot hold the pool's blocks, or undefined if it can. */
function obstacle({ spec }: Pool, node: ClusterNode, scheduling: PodScheduling): string | undefined {
  const { labels = {} } = node.metadata;
  if (!selects(spec.nodeSelector, labels)) return 'not matched by nodeSelector';
  if (!labelOf(labels, spec.topologyKey)) return `no ${spec.topologyKey} label`;
  const isReady = !node.status?.conditions?.some(({ type, status }) => type === 'Ready' && status !== 'True');
  return isReady ? obstacleToAgent(scheduling, node) : 'not Ready';
}

export function offersOf(pool: Pool, nodes: readonly ClusterNode[], scheduling = DEFAULT_SCHEDULING) {
  const byObstacle = groupBy(nodes, (node) => obstacle(pool, node, scheduling));
  const offers = (byObstacle.get(undefined) ?? []).map(({ metadata: { name, labels = {} } }): Offer => {
    const id = asId<'disk'>(createHash('sha256').update(name).digest('hex').slice(0, 24));
    return { id, node: name, zone: labelOf(labels, pool.spec.topologyKey) ?? '', capacityBytes: 2 ** 40, state: 'up' };
  });
  const unused = [...byObstacle]
    .flatMap(([reason, own]) => (reason ? own.map(({ metadata }): LeftOut => ({ node: metadata.name, reason })) : []))
    .sort((a, b) => byName(a.node, b.node));
  return { offers, unused, leftOut: describeLeftOut(unused) };
}

/** Where no node has two slots of a set, all sets have the same margin. */
export function toleranceOf(placement: Placement) {
  const crowded = placement.isCrowded;
  const sets = crowded ? placement.sets : placement.sets.slice(0, 1);
  return { crowded, survives: leastMargin(sets.map((_, set) => marginOf(placement, set, []))) };
}

/** `existing` are the cluster's pools, whose volumes show how its data compresses. */
export function planOn(
  pool: Pool,
  nodes: readonly ClusterNode[],
  scheduling?: PodScheduling,
  existing: readonly Pool[] = [],
) {
  const { offers, unused, leftOut } = offersOf(pool, nodes, scheduling);
  const planned = planPool(TRIAL_POOL_ID, pool.spec, offers);
  const refusal = 'reason' in planned ? planned : verify(planned);
  if (refusal ?? 'reason' in planned) {
    const { reason = '', message = '' } = refusal ?? {};
    const json = { accepted: false, reason, message: [message, ...leftOut].join(' '), stripeSets: [], leftOut: unused };
    return { json, lines: [`Refused: ${reason}`, message, ...leftOut] };
  }
  return accepted(pool, new Placement(planned), unused, existing);
}

function accepted(pool: Pool, placement: Placement, unused: readonly LeftOut[], existing: readonly Pool[]) {
  const leftOut = describeLeftOut(unused);
  const { name, n, k } = dimensionsOf(pool.spec.code);
  const { zones, nodes } = placement.spec;
  const stripeSets = placement.sets.map((set) => set.map(({ node }) => node));
  const { crowded, survives } = toleranceOf(placement);
  const estimate = estimateFor(existing, { n, k });
  const sentences = [
    `${name} takes ${(n / k).toFixed(2)} times the data's size, and survives the loss of ${describeMargin(survives)}.`,
    crowded
      ? 'Some nodes hold several blocks of a stripe, so rebuilding one crosses zones.'
      : pool.spec.code.zonesPerGroup > 1
        ? `A local group spans ${pool.spec.code.zonesPerGroup} zones, so rebuilding a node crosses them.`
        : 'A lost node is rebuilt inside its zone.',
    ...(estimate ? [describeEstimate({ n, k }, estimate)] : []),
  ];
  const nodesIn = (zone: string) => nodes.filter((node) => node.zone === zone).length;
  const rows = zones.map((zone, index) => {
    const slots = `slots ${(index * n) / zones.length} to ${((index + 1) * n) / zones.length - 1}`;
    const tight = (nodesIn(zone) - 1) * pool.spec.maxBlocksPerNode < n / zones.length;
    return [zone, slots, `${count(nodesIn(zone), 'node')}${tight ? ', and no spare to rebuild onto' : ''}`];
  });
  const spares = unique(nodes.map(({ zone }) => zone)).filter((zone) => !zones.includes(zone));
  return {
    json: {
      accepted: true,
      reason: 'Accepted',
      message: [...sentences, ...leftOut].join(' '),
      code: name,
      estimate,
      zones,
      survives,
      stripeSets,
      leftOut: unused,
    },
    lines: [
      `Accepted: pool ${pool.metadata.name}`,
      ...sentences,
      ...table(rows),
      ...(spares.length > 0 ? [`Not used: ${listed(spares)}.`] : []),
      ...leftOut,
    ],
  };
}
