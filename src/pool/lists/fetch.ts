// Getting live lists from agents: whole in format 1, and as changes in format 2.
import { decodeParcel, type Parcel } from '../../protocol/list-changes.js';
import type { ListHead, LiveList } from '../../protocol/live-list.js';
import { FETCH_LISTS, GOSSIP, PULL_LISTS, PULL_PIECE, type ListSummary } from '../../protocol/pool-methods.js';
import { StripeSet } from '../../protocol/stripe-set.js';
import { chunked, groupBy } from '../../system/collections.js';
import { AGENT_AWAY, Fault } from '../../system/fault.js';
import type { DatasetId } from '../../system/ids.js';
import { tolerating } from '../../system/system.js';
import type { CallOptions } from '../../wire/peer.js';
import type { Agents } from '../agents.js';
import { LiveLists, wholeChange } from './live-lists.js';

const DATASETS_AT_ONCE = 256;

/** Adds to `lists` whatever the node has that is newer. Returns what the node has. */
export async function learnFrom(lists: LiveLists, agents: Agents, node: string): Promise<ListSummary> {
  const { result } = await agents.call(node, GOSSIP, { digest: '' });
  for await (const parcel of newerAt(lists, agents, node, result)) lists.take(parcel);
  return result;
}

/** Fetches from a node what its summary shows to be newer than `lists`. */
export async function* newerAt(
  lists: LiveLists,
  agents: Agents,
  node: string,
  summary: ListSummary,
): AsyncGenerator<Parcel> {
  const { datasetIds, groups } = lists.lacking(summary);
  if (summary.deleted) yield* pull(lists, agents, node, datasetIds, groups);
  else
    for await (const found of fetchLists(agents, node, datasetIds))
      yield { changes: found.map(wholeChange), deleted: [] };
}

/** In format 2: what a node has of these datasets beyond `lists`, and its tombstones of these groups. */
export async function* pull(
  lists: LiveLists,
  agents: Agents,
  node: string,
  datasetIds: readonly DatasetId[],
  groupNames: readonly string[],
  options?: CallOptions,
): AsyncGenerator<Parcel> {
  const left = [...datasetIds];
  for (let groups = [...groupNames]; groups.length + left.length > 0; groups = []) {
    const since = left.slice(0, DATASETS_AT_ONCE).map((id): [DatasetId, string] => [id, lists.get(id)?.version ?? '']);
    const { result, body } = await agents.call(node, PULL_LISTS, { since, groups }, options);
    const pieces = [body];
    for (let offset = body.length; offset < result.totalBytes;) {
      const piece = (await agents.call(node, PULL_PIECE, { parcel: result.parcel, offset }, options)).body;
      if (piece.length === 0) throw new Fault('Unreachable', 'it no longer has the rest of its live lists ready');
      pieces.push(piece);
      offset += piece.length;
    }
    yield decodeParcel(Buffer.concat(pieces));
    left.splice(0, Math.max(1, result.count));
  }
}

/** With `within`, other stripes may be left out. */
export async function* fetchLists(
  agents: Agents,
  node: string,
  datasetIds: readonly DatasetId[],
  within?: StripeSet,
): AsyncGenerator<LiveList[]> {
  for (let owners of chunked(datasetIds, DATASETS_AT_ONCE)) {
    while (owners.length > 0) {
      // An agent sends as many as fit in a frame.
      const { lists } = (await agents.call(node, FETCH_LISTS, { owners, within })).result;
      yield lists;
      const last = lists.at(-1);
      owners = last ? owners.slice(Math.max(0, owners.indexOf(last.owner)) + 1) : [];
    }
  }
}

/**
 * A dataset's newest list on up to two nodes of each zone, which is true only of the stripes `within`. Finding none
 * proves nothing: the nodes may be out of reach.
 */
export async function sampleNewestList(
  agents: Agents,
  datasetId: DatasetId,
  within: StripeSet,
): Promise<LiveList | undefined> {
  const known = new LiveLists();
  const likely = agents.view.placement.spec.nodes.filter(({ name }) => !agents.seemsDown(name));
  const ask = async ({ name }: { name: string }) => {
    const reply = await agents
      .call(name, FETCH_LISTS, { owners: [datasetId], within }, { impatient: true })
      .catch(tolerating(agents.system, 'fetching live lists', ...AGENT_AWAY));
    for (const list of reply?.result.lists ?? []) known.add(list);
  };
  await Promise.all([...groupBy(likely, ({ zone }) => zone).values()].flatMap((nodes) => nodes.slice(0, 2)).map(ask));
  return known.get(datasetId);
}

export const sampleNewestHead = (agents: Agents, datasetId: DatasetId): Promise<ListHead | undefined> =>
  sampleNewestList(agents, datasetId, StripeSet.EMPTY);
