// Taking a journal over: fence its members, and read the copy that must have all that was committed.
import type { Member } from '../../crds/volume.js';
import { majorityOf } from '../../pool/health/journal-health.js';
import { FENCE, FETCH, lengthOf, splitEntries, type CopyInfo } from '../../protocol/journal-methods.js';
import { sleep } from '../../system/clock.js';
import { Fault, faultOf, isFault } from '../../system/fault.js';
import { listed } from '../../system/format.js';
import type { MemberId } from '../../system/ids.js';
import { withoutStragglers } from '../../system/stragglers.js';
import type { RunContext } from '../run-context.js';
import { isLoss, type MemberCaller } from './members.js';
import type { Tail } from './replica.js';

const STRAGGLER_MS = 1000;

/** Most of the members have answered that their copy is gone, so waiting will not help. */
export class JournalLost extends Fault {}

/**
 * Needs a majority of each set. With `salvage` it takes the best of whatever is left, if anything is, and may
 * then lack flushed writes.
 */
export async function recoverTail(
  context: RunContext,
  caller: MemberCaller,
  sets: readonly Member[][],
  salvage = false,
  readableMembers: readonly MemberId[] = [],
): Promise<Tail | undefined> {
  const members = [...new Map(sets.flat().map((member) => [member.id, member])).values()];
  const { clock } = context.system;
  for (let round = 0; ; round++) {
    context.signal.throwIfAborted();
    const answers = new Map<MemberId, CopyInfo | Fault>(
      members.map(({ id }) => [id, new Fault('Unreachable', 'it is too slow')]),
    );
    const has = (set: Member[], test: (answer: unknown) => boolean) =>
      set.filter(({ id }) => test(answers.get(id))).length >= majorityOf(set);
    const hasMajorities = () => sets.every((set) => has(set, (answer) => !isFault(answer)));
    const fencing = members.map(async (member) => {
      const answer = caller.call(member, FENCE, {}, { impatient: round === 0 && !salvage });
      answers.set(member.id, await answer.then(({ result }) => result, faultOf));
    });
    // Members beyond a majority get a moment to answer too, since a member may have lost its last entry without
    // knowing.
    await withoutStragglers(clock, fencing, () => !salvage && hasMajorities(), STRAGGLER_MS);
    if ([...answers.values()].some((answer) => isFault(answer, 'Fenced'))) throw context.fence();
    const copies = members.flatMap((member) => {
      const answer = answers.get(member.id);
      return answer && !isFault(answer) ? [{ member, ...answer }] : [];
    });
    const isEnough = salvage ? readableMembers.every((id) => !isFault(answers.get(id))) : hasMajorities();
    if (isEnough) {
      // The latest run's copy wins, and then the longest: an earlier run's extra entries were never committed.
      const [best] = copies.sort((a, b) => (a.run === b.run ? b.next - a.next : a.run < b.run ? 1 : -1));
      const tail = best && (await fetchCopy(caller, best.member, best).catch(faultOf));
      if (!isFault(tail)) return tail;
    }
    const isLost = sets.some((set) => has(set, isLoss));
    if (round >= 40 || isLost) {
      const faults = members.flatMap((member) => {
        const answer = answers.get(member.id);
        return isFault(answer) ? [`${caller.nodeOf(member) ?? `disk ${member.disk}`} (${answer.message})`] : [];
      });
      const ways =
        'Bring them back. If they are gone for good, --salvage opens the volume without its last minute of writes';
      throw new (isLost ? JournalLost : Fault)(
        'Unavailable',
        `most of the journal of volume ${context.name} is out of reach: ${listed(faults, 10)}. ${ways}`,
      );
    }
    await sleep(clock, 500, context.signal);
  }
}

async function fetchCopy(caller: MemberCaller, member: Member, { first, next, bytes }: CopyInfo): Promise<Tail> {
  const pieces: Buffer[] = [];
  while (lengthOf(pieces) < bytes && pieces.at(-1)?.length !== 0) {
    pieces.push((await caller.call(member, FETCH, { offset: lengthOf(pieces) })).body);
  }
  const entries = splitEntries(Buffer.concat(pieces), first);
  if (first + entries.length !== next) throw new Fault('Damaged', 'its copy of the journal cannot be read');
  return { first, entries };
}
