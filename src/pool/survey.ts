// A pool's health, from asking its agents now. `unilrc status` and the controller both use it.
import type { StorageNode } from '../crds/node.js';
import { totalOf, type RepairCounters } from '../crds/pool-status.js';
import type { Placement } from '../scheduler/placement.js';
import { groupBy } from '../system/collections.js';
import { ignoring } from '../system/fault.js';
import { mapLimited } from '../system/limits.js';
import type { Agents } from './agents.js';
import { judge, type Health } from './health.js';
import type { ListSet } from './list-set.js';
import { PUBLISH, SURVEY, type Survey } from './protocol.js';

export interface PoolSurvey extends Health {
  readonly repair: RepairCounters;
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
  const reports = [...replies.values(), ...recorded.filter(({ id }) => id === placement.poolId)];
  const repair = totalOf(reports.map((each) => each.repair));
  const drained = new Set(
    [...replies.values()].flatMap(({ disks }) => disks.flatMap(({ id, strays }) => (strays ? [] : [id]))),
  );
  return {
    ...judge(placement, lists.all(), replies),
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
    for (const node of members.slice(0, 3)) {
      const versions = await lists.learnFrom(agents, node).catch(ignoring());
      if (versions) return { members, versions };
    }
    return undefined;
  };
  if (camps.length === 1 && [...replies.values()][0]?.digest === lists.digest) return [];
  const known = await mapLimited(camps, 1, versionsOf);
  const behind = known.flatMap((camp) => {
    const news = lists.all().filter(({ owner, version }) => camp && version > (camp.versions[owner] ?? ''));
    return camp && news.length > 0 ? camp.members.map((node) => ({ node, news })) : [];
  });
  await mapLimited(behind, 64, ({ node, news }) =>
    mapLimited(news, 8, (list) => agents.call(node, PUBLISH, { list })).catch(ignoring()),
  );
  return behind.map(({ node }) => node);
}
