// A pool's health, from asking its agents now. `unilrc status` and the controller both use it.
import type { StorageNode } from '../crds/node.js';
import type { RepairCounters } from '../crds/pool.js';
import { leastMargin, marginOf, mayAcknowledge, usableBytes, type Margin } from '../scheduler/margin.js';
import type { Placement } from '../scheduler/placement.js';
import { at, byName, groupBy, range, sum, unique } from '../system/collections.js';
import { ignoring } from '../system/fault.js';
import { mapLimited } from '../system/limits.js';
import type { Agents } from './agents.js';
import type { ListSet } from './list-set.js';
import { census } from './live-list.js';
import { GOSSIP, PUBLISH, SURVEY, type Survey } from './protocol.js';
import { setOf, stripeKey } from './stripe.js';

export interface Health {
  readonly health: 'Healthy' | 'Degraded' | 'Unavailable';
  readonly missingBlocks: number;
  readonly repair: RepairCounters;
  readonly stripes: number;
  readonly survives: Margin;
  /** Whether every set has enough slots within reach to take a stripe. */
  readonly writable: boolean;
  readonly capacityBytes: number;
  readonly freeBytes: number;
  /** Nodes that hold slots on a disk that is out of reach. */
  readonly unreachable: string[];
}

export interface PoolSurvey extends Health {
  readonly placement: Placement;
  readonly lists: ListSet;
  readonly replies: ReadonlyMap<string, Survey>;
  /** Disks that were seen to hold nothing that belongs on another. */
  readonly drained: ReadonlySet<string>;
}

/**
 * `lists` starts with what the caller knows from the resources, so that data is missed even if every agent
 * that knew of it is gone. `nodes` supplies the counters of those that do not answer.
 */
export async function surveyPool(
  agents: Agents,
  lists: ListSet,
  nodes: readonly StorageNode[],
  fresh: boolean,
): Promise<PoolSurvey> {
  const { placement } = agents.view;
  const replies = new Map<string, Survey>();
  const ask = async (node: string) => {
    const reply = await agents.call(node, SURVEY, { fresh }).catch(ignoring());
    if (reply) replies.set(node, reply.result);
    else replies.delete(node);
  };
  await mapLimited(placement.spec.nodes, 256, ({ name }) => ask(name));
  await mapLimited(await shareLists(agents, lists, replies), 256, ask);
  if (placement !== agents.view.placement) return surveyPool(agents, lists, nodes, fresh);

  const recorded = nodes
    .filter(({ metadata }) => !replies.has(metadata.name))
    .flatMap(({ status }) => status?.pools ?? []);
  const counters = [...replies.values(), ...recorded.filter(({ id }) => id === placement.poolId)].map(
    ({ repair }) => repair,
  );
  const total = (key: keyof RepairCounters) => sum(counters.map((each) => each[key]));
  const repair = {
    rebuiltBytes: total('rebuiltBytes'),
    inZoneBytes: total('inZoneBytes'),
    crossZoneBytes: total('crossZoneBytes'),
  };
  const drained = new Set(
    [...replies.values()].flatMap(({ disks }) => disks.flatMap(({ id, strays }) => (strays ? [] : [id]))),
  );
  return {
    ...judge(placement, census(placement, lists.all()), [...replies.values()]),
    repair,
    placement,
    lists,
    replies,
    drained,
  };
}

/** An agent cannot miss a stripe that it has not heard of. Returns the nodes that were behind. */
async function shareLists(agents: Agents, lists: ListSet, replies: ReadonlyMap<string, Survey>): Promise<string[]> {
  const camps = [...groupBy(replies.keys(), (node) => replies.get(node)?.digest).values()];
  const versionsOf = async (members: string[]) => {
    const node = at(members, 0);
    const { versions } = (await agents.call(node, GOSSIP, { digest: '' })).result;
    for await (const list of lists.newerAt(agents, node, versions)) lists.add(list);
    return { members, versions };
  };
  if (camps.length === 1 && [...replies.values()][0]?.digest === lists.digest) return [];
  const known = await mapLimited(camps, 1, (members) => versionsOf(members).catch(ignoring()));
  const behind = known.flatMap((camp) => {
    const news = lists.all().filter(({ owner, version }) => camp && version > (camp.versions[owner] ?? ''));
    return camp && news.length > 0 ? camp.members.map((node) => ({ node, news })) : [];
  });
  await mapLimited(behind, 64, ({ node, news }) =>
    mapLimited(news, 8, (list) => agents.call(node, PUBLISH, { list })).catch(ignoring()),
  );
  return behind.map(({ node }) => node);
}

function judge(placement: Placement, stripes: readonly number[], replies: readonly Survey[]): Omit<Health, 'repair'> {
  const disks = new Map(replies.flatMap((reply) => reply.disks).map((disk) => [disk.id, disk]));
  const sets = range(placement.sets.length);
  const out = sets.map((set) => placement.slotsWhere(set, ({ id }) => !disks.has(id)));
  // A block that is still on the disk that it is leaving can be read there.
  const keyOf = ({ set, slot }: { set: number; slot: number }) => `${set}/${slot}`;
  const leaving = new Map(replies.flatMap((reply) => reply.leaving).map((each) => [keyOf(each), each.count]));
  const lacking = replies
    .flatMap(({ missing }) => missing)
    .map((each) => ({ ...each, count: each.count - (leaving.get(keyOf(each)) ?? 0) }))
    .filter(({ set, count }) => set < sets.length && count > 0);
  const short = new Set(lacking.map(keyOf));
  const missingBlocks =
    sum(sets.map((set) => at(stripes, set) * at(out, set).length)) + sum(lacking.map(({ count }) => count));

  // What every stripe of a set lacks, and then what particular stripes lack besides.
  const common = out.map((slots) => [...slots]);
  for (const { set, slot, count } of lacking) if (count >= at(stripes, set)) at(common, set).push(slot);
  const gaps = groupBy(
    replies
      .flatMap((reply) => reply.gaps)
      .filter(({ stripe, slot }) => short.has(keyOf({ set: setOf(placement, stripe), slot }))),
    ({ stripe }) => stripeKey(stripe),
  );
  const particular = [...gaps.values()].map((own) => {
    const set = setOf(placement, at(own, 0).stripe);
    return { set, slots: unique([...at(common, set), ...own.map(({ slot }) => slot)]).sort() };
  });
  const patterns = [...sets.map((set) => ({ set, slots: unique(at(common, set)) })), ...particular];
  const distinct = [
    ...new Map(patterns.map((pattern) => [`${pattern.set}/${pattern.slots.join()}`, pattern])).values(),
  ];
  const readable = distinct.every(({ set, slots }) => at(stripes, set) === 0 || placement.code.canRecover(slots));

  return {
    health: !readable ? 'Unavailable' : missingBlocks > 0 ? 'Degraded' : 'Healthy',
    missingBlocks,
    stripes: sum(stripes),
    survives: leastMargin(distinct.map(({ set, slots }) => marginOf(placement, set, slots))),
    writable: sets.every((set) => mayAcknowledge(placement, set, at(out, set))),
    capacityBytes: usableBytes(placement, ({ id }) => disks.get(id)?.capacityBytes),
    freeBytes: usableBytes(placement, ({ id }) => disks.get(id)?.freeBytes),
    unreachable: unique(sets.flatMap((set) => at(out, set).map((slot) => placement.holder(set, slot).node))).sort(
      byName,
    ),
  };
}
