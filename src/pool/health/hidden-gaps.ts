// Missing blocks that agents cannot report by themselves, found by asking the disks about particular stripes.
import { stateOf } from '../../protocol/live-list.js';
import type { Survey } from '../../protocol/pool-methods.js';
import { StripeSet } from '../../protocol/stripe-set.js';
import { setOf, type StripeId } from '../../protocol/stripe.js';
import type { Placement } from '../../scheduler/placement.js';
import { sleep } from '../../system/clock.js';
import { at, groupBy, range, unique } from '../../system/collections.js';
import { mapLimited } from '../../system/limits.js';
import type { Agents } from '../agents.js';
import { sampleNewestList } from '../lists/fetch.js';
import type { LiveLists } from '../lists/live-lists.js';
import { locate, findMissingBlocks } from '../stripes/locate.js';

/** A stripe that is being written has gaps for a moment, so a stripe with gaps is checked again after each delay. */
const RECHECK_DELAYS_MS = [50, 200, 750];
/** For each run. A writer lists its stripes every few seconds, so no more than this are in flight. */
const MAX_IN_FLIGHT_STRIPES = 4096;

export interface StripeGaps {
  readonly stripe: StripeId;
  /** Slots whose disk answered, and that no disk within reach has. */
  readonly absent: readonly number[];
  /** Slots that are still on the disk that they are leaving. */
  readonly leaving: readonly number[];
}

function stripesIn(ranges: Survey['inFlight']): StripeId[] {
  return [...groupBy(ranges, ({ owner, run }) => owner + run).values()].flatMap((own) => {
    const { owner, run } = at(own, 0);
    const endSeq = own.reduce((most, each) => Math.max(most, each.end), 0);
    const startSeq = own.reduce((least, each) => Math.min(least, each.start), endSeq);
    return range(Math.min(MAX_IN_FLIGHT_STRIPES, endSeq - startSeq)).map((index) => ({
      owner,
      run,
      seq: endSeq - 1 - index,
    }));
  });
}

/**
 * Finds the gaps in volumes' in-flight stripes. Such a stripe may hold the only copy of flushed writes, and if the
 * volume's owner has died, no list will name it. A stripe that lacks too much to be read was never acknowledged, and is
 * left out.
 */
export async function findUnlisted(
  agents: Agents,
  placement: Placement,
  lists: LiveLists,
  replies: readonly Survey[],
  inFlight: Survey['inFlight'],
): Promise<StripeGaps[]> {
  const answering = new Set(replies.flatMap(({ disks }) => disks.map(({ id }) => id)));
  const look = async (stripes: readonly StripeId[]): Promise<StripeGaps[]> => {
    const asked = stripes.map((stripe) => ({
      stripe,
      slots: placement.slotsWhere(setOf(placement, stripe), ({ id }) => answering.has(id)),
    }));
    // Only a disk that says no is evidence that a stripe was never whole.
    return (await findMissingBlocks(agents, placement, asked))
      .filter(({ losses, empty }) => placement.code.canRecover(empty.filter((slot) => losses.has(slot))))
      .map(({ stripe, losses, empty }) => ({
        stripe,
        absent: [...losses.keys()],
        leaving: empty.filter((slot) => !losses.has(slot)),
      }));
  };
  const hasGaps = ({ absent }: StripeGaps) => absent.length > 0;
  let found = await look(stripesIn(inFlight).filter((each) => stateOf(lists.get(each.owner), each) !== 'dead'));
  for (const ms of RECHECK_DELAYS_MS) {
    if (!found.some(hasGaps)) return found;
    await sleep(agents.clock, ms);
    found = [
      ...found.filter((each) => !hasGaps(each)),
      ...(await look(found.filter(hasGaps).map(({ stripe }) => stripe))),
    ];
  }
  // A stripe also has gaps while it is being deleted.
  const datasetIds = unique(found.filter(hasGaps).map(({ stripe }) => stripe.owner));
  const asked = StripeSet.of(found.map(({ stripe: { run, seq } }) => ({ run, start: seq, end: seq + 1 })));
  const newest = await mapLimited(datasetIds, 16, (datasetId) => sampleNewestList(agents, datasetId, asked));
  return found.filter(({ stripe }) => stateOf(newest[datasetIds.indexOf(stripe.owner)], stripe) !== 'dead');
}

/**
 * Finds the blocks of moving slots that neither disk has. The agents' counts can hide these, because the source disk
 * still counts blocks that the new disk has received.
 */
export async function findUnmoved(
  agents: Agents,
  placement: Placement,
  replies: readonly Survey[],
): Promise<StripeGaps[]> {
  const answering = new Set(replies.flatMap(({ disks }) => disks.map(({ id }) => id)));
  const atSource = replies
    .flatMap(({ gaps }) => gaps)
    .flatMap(({ stripe, slot }) => {
      const disk = placement.source(setOf(placement, stripe), slot);
      return disk && answering.has(disk.id) ? [{ stripe, slot, disk }] : [];
    });
  const held = await locate(agents, atSource);
  // A block may have reached the new disk, and left the source, since the new disk answered the survey.
  const atNewDisk = atSource
    .filter((_, index) => !held[index])
    .map(({ stripe, slot }) => ({ stripe, slot, disk: placement.diskAt(setOf(placement, stripe), slot) }));
  const arrived = await locate(agents, atNewDisk);
  return atNewDisk.flatMap(({ stripe, slot }, index) =>
    arrived[index] ? [] : [{ stripe, absent: [slot], leaving: [] }],
  );
}
