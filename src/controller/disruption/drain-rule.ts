// Whether a pool can do without a node. Drains and the agent rollout both ask this. A pure function.
import type { PoolSurvey } from '../../pool/health/survey.js';
import { byName, groupBy } from '../../system/collections.js';
import { listed } from '../../system/format.js';

/** going: the node is drained, or may be at any moment. unguarded: nothing would stop a drain of the node. */
export type Absence = 'going' | 'restarting' | 'unguarded';

export interface PoolState {
  readonly name: string;
  /** The zone of each node that holds a part of the pool. */
  readonly storageNodes: ReadonlyMap<string, string>;
  /** The storage nodes that are cordoned. */
  readonly cordoned: ReadonlySet<string>;
  /** The storage nodes that are being removed, and whose evacuation has not been refused. */
  readonly emptying: ReadonlySet<string>;
  readonly survey?: Pick<PoolSurvey, 'health' | 'survives' | 'unreachable' | 'ailing'>;
  readonly isEmpty: boolean;
  readonly zonesMixed: boolean;
  /** Journal members that are out of reach or have lost their copy, with their node where that is known. */
  readonly lostMembers: readonly { volume: string; node?: string }[];
  /** Zones that were in trouble a moment ago. What they missed may not show yet, and journals are catching up. */
  readonly unsettled: ReadonlySet<string>;
}

const WORDS = {
  down: 'out of reach',
  lacking: 'being rebuilt',
  unwritable: 'unable to write to a disk',
  going: 'drained or being drained',
  restarting: 'restarting an agent',
  unguarded: 'waiting for a guard pod to start',
};

/** The trouble of each storage node that has any. Out of reach outranks a disk's trouble, which outranks absence. */
export function troublesIn(
  { storageNodes, survey }: PoolState,
  absent: ReadonlyMap<string, Absence>,
): Map<string, keyof typeof WORDS> {
  const all = [
    ...absent,
    ...(survey?.ailing ?? []),
    ...(survey?.unreachable.map((node) => [node, 'down'] as const) ?? []),
  ];
  return new Map<string, keyof typeof WORDS>(all.filter(([node]) => storageNodes.has(node)));
}

/** Why the node may not be disrupted, or undefined. Disrupted nodes must share a zone, and all others be healthy. */
export function objectionTo(node: string, pool: PoolState, absent: ReadonlyMap<string, Absence>): string | undefined {
  const { name, storageNodes, survey } = pool;
  const zone = storageNodes.get(node);
  if (zone === undefined || pool.isEmpty) return undefined;
  if (!survey) return `pool ${name} has not been surveyed since a node last came or went`;
  if (survey.health === 'Unavailable') return `some data of pool ${name} cannot be read`;
  if (pool.zonesMixed) return `a node of pool ${name} has changed its zone label, so the pool may not survive a zone`;

  const troubles = troublesIn(pool, absent);
  const isDown = troubles.get(node) === 'down';
  if (pool.emptying.has(node) && !isDown) return `pool ${name} is moving its blocks to other nodes`;
  const goesWithIt = (other?: string) =>
    other === node ||
    (!!other && storageNodes.get(other) === zone && (absent.get(other) === 'going' || pool.cordoned.has(other)));
  // Draining a node that is already down loses no redundancy now. So problems in its own zone do not hold it, nor do
  // failures elsewhere while the pool can still lose a node.
  const isBearable = (other: string) =>
    isDown &&
    (storageNodes.get(other) === zone ||
      (survey.survives.nodes > 0 && (troubles.get(other) === 'down' || !absent.has(other))));
  const obstacles = [...troubles]
    .filter(([other]) => !goesWithIt(other) && !isBearable(other))
    .sort(([a], [b]) => byName(a, b));
  if (obstacles.length > 0) {
    const parts = [...groupBy(obstacles, ([, trouble]) => trouble)].map(
      ([trouble, own]) =>
        `${listed(
          own.map(([other]) => other),
          4,
        )} ${own.length > 1 ? 'are' : 'is'} ${WORDS[trouble]}`,
    );
    return `pool ${name} needs it while ${parts.join(', and ')}`;
  }
  const member = pool.lostMembers.find((each) => !goesWithIt(each.node));
  if (member) return `pool ${name} needs it until the journal of volume ${member.volume} has replaced a lost member`;
  const recovering = [...pool.unsettled].find((other) => other !== zone);
  return recovering === undefined || isDown
    ? undefined
    : `pool ${name} needs it until ${recovering} has been whole for a moment`;
}
