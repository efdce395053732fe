// Sending live lists to agents: whole in format 1, and as changes in format 2.
import { encodeParcel, type ListChange, type Parcel } from '../../protocol/list-changes.js';
import type { LiveList } from '../../protocol/live-list.js';
import { CATCH_UP, PARCEL_PIECE_BYTES, PUBLISH, PUSH_LISTS, type ListSummary } from '../../protocol/pool-methods.js';
import { groupsBeyond } from '../../protocol/tombstones.js';
import { assert } from '../../system/assert.js';
import { AGENT_AWAY } from '../../system/fault.js';
import type { DatasetId } from '../../system/ids.js';
import { mapLimited } from '../../system/limits.js';
import { withoutStragglers } from '../../system/stragglers.js';
import { newId, tolerating } from '../../system/system.js';
import type { CallOptions } from '../../wire/peer.js';
import type { Agents } from '../agents.js';
import { versionsOf, wholeChange, type LiveLists } from './live-lists.js';

/** How long to wait for the remaining nodes once half have stored a list. Gossip brings it to any that miss it. */
const STRAGGLER_MS = { hurried: 250, patient: 2000 };

/** `behind`: enough nodes answered, but too many of them lack an earlier change. */
export type Outcome = 'published' | 'behind' | 'unreached';

/** Sends a list to every node. It counts as published once half of those that hold slots have stored it. */
export async function publish(agents: Agents, list: LiveList, hurried = false): Promise<boolean> {
  return (await publishChanges(agents, [wholeChange(list)], hurried))[0] === 'published';
}

/** Gives an outcome for each change. Before format 2, each must be a whole list. */
export async function publishChanges(
  agents: Agents,
  changes: readonly ListChange[],
  hurried: boolean,
): Promise<Outcome[]> {
  for (const { head } of changes)
    assert(head.version.startsWith(head.watermark.run), "a live list's version and watermark are of one run");
  const { placement } = agents.view;
  const send = senderOf(agents, { changes, deleted: [] });
  const storageNodes = new Set([...placement.loads().keys()].map(({ node }) => node));
  const answers: DatasetId[][] = [];
  const outcomeOf = ({ head }: ListChange): Outcome => {
    if (answers.length * 2 < storageNodes.size) return 'unreached';
    const stored = answers.filter((behind) => !behind.includes(head.owner)).length;
    return stored * 2 >= storageNodes.size ? 'published' : 'behind';
  };
  const sends = placement.spec.nodes.map(async ({ name }) => {
    const behind = await send(name, { impatient: hurried || !storageNodes.has(name) }).catch(
      tolerating(agents.system, 'publishing a live list', ...AGENT_AWAY),
    );
    if (behind && storageNodes.has(name)) answers.push(behind);
  });
  const haveAnswered = () => answers.length * 2 >= storageNodes.size;
  await withoutStragglers(agents.clock, sends, haveAnswered, hurried ? STRAGGLER_MS.hurried : STRAGGLER_MS.patient);
  return changes.map(outcomeOf);
}

/** Brings nodes that have the same lists up to `lists`. In format 2 they fetch it, since it may be one agent's word. */
export async function passOn(agents: Agents, lists: LiveLists, nodes: readonly string[], theirs: ListSummary) {
  const isNewer = ({ owner, version }: LiveList) => version > (theirs.versions[owner] ?? '');
  const [newer, deleted] = [
    (theirs.deleted ? lists.all() : lists.allWhole()).filter(isNewer),
    lists.tombstones.digests(),
  ];
  if (newer.length + groupsBeyond(deleted, theirs.deleted ?? deleted).length === 0) return;
  const send: (node: string, options: CallOptions) => Promise<unknown> =
    agents.view.placement.format >= 2
      ? (node) => agents.call(node, CATCH_UP, { versions: versionsOf(newer), deleted })
      : senderOf(agents, { changes: newer.map(wholeChange), deleted: [] });
  await mapLimited(nodes, 64, (node) =>
    send(node, {}).catch(tolerating(agents.system, 'passing on live lists', ...AGENT_AWAY)),
  );
}

/** For a recovery, which believes every disk: gives a node the lists that it lacks, though they were found on one alone. */
export async function handOn(agents: Agents, lists: LiveLists, node: string, theirs: ListSummary): Promise<void> {
  const changes = agents.view.placement.format >= 2 ? lists.changesSince(theirs.versions) : [];
  if (changes.length === 0) return;
  const send = senderOf(agents, { changes, deleted: [] });
  await send(node, {}).catch(tolerating(agents.system, 'passing on live lists', ...AGENT_AWAY));
}

/** The result sends the parcel to a node, and returns the datasets of which that lacks an earlier change. */
function senderOf(agents: Agents, parcel: Parcel): (node: string, options: CallOptions) => Promise<DatasetId[]> {
  // A client can have an older placement than the one under which its volume, or another process, took up format 2.
  const isWhole = parcel.deleted.length === 0 && parcel.changes.every(({ since }) => since === undefined);
  if (agents.view.placement.format < 2 && isWhole) {
    const lists = parcel.changes.map(({ head, added }) => ({ ...head, live: added }));
    return (node, options) =>
      mapLimited(lists, 8, (list) => agents.call(node, PUBLISH, { list }, options)).then(() => []);
  }
  const bytes = encodeParcel(parcel);
  const name = bytes.length > PARCEL_PIECE_BYTES ? newId(agents.system) : '';
  return async (node, options) => {
    for (let offset = 0; ; offset += PARCEL_PIECE_BYTES) {
      const [params, piece] = [
        { parcel: name, offset, totalBytes: bytes.length },
        bytes.subarray(offset, offset + PARCEL_PIECE_BYTES),
      ];
      const { result } = await agents.call(node, PUSH_LISTS, params, { ...options, body: [piece] });
      if (offset + piece.length === bytes.length) return result.behind;
    }
  };
}
