// A pool's health, from asking its agents now. This file gathers the answers, hidden-gaps.ts looks for what agents
// cannot report, and pool-health.ts and journal-health.ts judge the result.
//
// A survey is judged against one placement, and starts again if that changes. The blocks of a disk that does not answer
// count as missing. On the way, it passes newer live lists to agents that lack them. `unilrc status`, the controller
// and recovery are among its callers.
import type { StorageNode } from '../../crds/node.js';
import { totalOf, type RepairCounters } from '../../crds/pool-status.js';
import type { VolumeResource } from '../../crds/volume.js';
import { isDropped } from '../../protocol/live-list.js';
import { SURVEY, type Survey } from '../../protocol/pool-methods.js';
import type { Placement } from '../../scheduler/placement.js';
import { groupBy, unique } from '../../system/collections.js';
import { AGENT_AWAY, ignoring } from '../../system/fault.js';
import type { DatasetId, DiskId } from '../../system/ids.js';
import { mapLimited } from '../../system/limits.js';
import { tolerating, type System } from '../../system/system.js';
import type { Agents } from '../agents.js';
import { learnFrom } from '../lists/fetch.js';
import type { LiveLists } from '../lists/live-lists.js';
import { passOn } from '../lists/publish.js';
import { findUnlisted, findUnmoved } from './hidden-gaps.js';
import { judgeJournals, type JournalHealth } from './journal-health.js';
import { judgeHealth, type Health } from './pool-health.js';

export interface PoolSurvey extends Health {
  readonly repair: RepairCounters;
  readonly journals: readonly JournalHealth[];
  readonly placement: Placement;
  readonly lists: LiveLists;
  readonly replies: ReadonlyMap<string, Survey>;
  /** Disks that answered and have no misplaced blocks. */
  readonly drained: ReadonlySet<DiskId>;
}

/** The pool's volumes, whose journals and unlisted stripes count in its health. */
export interface Volumes {
  /** The resources as the caller last saw them. */
  readonly seen: readonly VolumeResource[];
  /** Reads one volume's resource from the store. Undefined if it is gone. */
  reread(name: string): Promise<VolumeResource | undefined>;
}

/**
 * `lists` starts with what the caller knows from the resources, so that data counts as missing even if every agent that
 * knew of it is gone. `nodes` supplies the repair counters of agents that do not answer.
 */
export async function surveyPool(
  agents: Agents,
  lists: LiveLists,
  nodes: readonly StorageNode[],
  fresh: boolean,
  volumes?: Volumes,
): Promise<PoolSurvey> {
  const { placement } = agents.view;
  const replies = new Map<string, Survey>();
  const ask = async (node: string) => {
    const reply = await agents
      .call(node, SURVEY, { fresh })
      .catch(tolerating(agents.system, 'surveying an agent', ...AGENT_AWAY));
    if (reply) replies.set(node, reply.result);
    else replies.delete(node);
  };
  await mapLimited(placement.spec.nodes, 256, ({ name }) => ask(name));
  const wasInFlight = [...replies.values()].flatMap(({ inFlight }) => inFlight);
  await shareLists(agents, lists, replies);
  // A node that answered with other lists is asked again, even if gossip and not this survey has updated it since.
  const behind = [...replies].flatMap(([node, { digest }]) => (digest === lists.digest ? [] : [node]));
  const current = volumes ? await withCurrentJournals(agents.system, volumes, lists) : [];
  // So is the node of a journal member that was created after the node answered, or the member would seem missing.
  const joined = current.flatMap((volume, index) =>
    volume === volumes?.seen[index] ? [] : (volume?.status?.journal ?? []),
  );
  await mapLimited(unique([...behind, ...joined.flatMap(({ disk }) => placement.disk(disk)?.node ?? [])]), 256, ask);

  const present = current.filter((volume) => volume !== undefined);
  const answers = [...replies.values()];
  const volumeIds = new Set<DatasetId | undefined>(present.map(({ status }) => status?.id));
  const inFlight = [...wasInFlight, ...answers.flatMap((reply) => reply.inFlight)].filter(({ owner }) =>
    volumeIds.has(owner),
  );
  const unlisted = await findUnlisted(agents, placement, lists, answers, inFlight).catch(ignoring('Conflict'));
  const unmoved = fresh ? await findUnmoved(agents, placement, answers) : [];
  if (!unlisted || placement !== agents.view.placement) return surveyPool(agents, lists, nodes, fresh, volumes);
  const journals = judgeJournals(placement, present, answers);

  const recorded = nodes
    .filter(({ metadata }) => !replies.has(metadata.name))
    .flatMap(({ status }) => status?.pools ?? []);
  const reports = [...replies.values(), ...recorded.filter(({ id }) => id === placement.poolId)];
  const repair = totalOf(reports.map((each) => each.repair));
  const drained = new Set(
    [...replies.values()].flatMap(({ disks }) => disks.flatMap(({ id, strays }) => (strays ? [] : [id]))),
  );
  return {
    ...judgeHealth(placement, lists, replies, { journals, unlisted, unmoved }),
    journals,
    repair,
    placement,
    lists,
    replies,
    drained,
  };
}

/** Reads a volume's resource again if it names a journal member that the live list has dropped. */
function withCurrentJournals(
  system: System,
  volumes: Volumes,
  lists: LiveLists,
): Promise<(VolumeResource | undefined)[]> {
  return mapLimited(volumes.seen, 8, async (volume) => {
    const { metadata, status } = volume;
    const isOld = status?.journal?.some(({ id }) => isDropped(lists.get(status.id), id));
    if (!isOld) return volume;
    const reread = await volumes
      .reread(metadata.name)
      .then((current) => ({ current }), tolerating(system, 'rereading a volume', 'Unreachable', 'Stopped'));
    return reread ? reread.current : volume;
  });
}

/**
 * Brings `lists` and the agents up to the newest lists, since an agent can report as missing only stripes that it has
 * heard of. Agents with the same digest have the same lists, so one of each such group is asked.
 */
async function shareLists(agents: Agents, lists: LiveLists, replies: ReadonlyMap<string, Survey>): Promise<void> {
  const groups = [...groupBy(replies.keys(), (node) => replies.get(node)?.digest).values()];
  const summaryOf = async (members: string[]) => {
    for (const node of members.slice(0, 3)) {
      const summary = await learnFrom(lists, agents, node).catch(
        tolerating(agents.system, 'fetching live lists', ...AGENT_AWAY),
      );
      if (summary) return [{ members, summary }];
    }
    return [];
  };
  if (groups.length === 1 && [...replies.values()][0]?.digest === lists.digest) return;
  const known = (await mapLimited(groups, 1, summaryOf)).flat();
  await mapLimited(known, 8, ({ members, summary }) => passOn(agents, lists, members, summary));
}
