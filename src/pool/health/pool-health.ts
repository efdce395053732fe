// Judges a pool's health from the agents' answers to a survey. No I/O.
import { PAGE_BYTES } from '../../codec/checksum.js';
import { isInFlight } from '../../protocol/live-list.js';
import type { Survey } from '../../protocol/pool-methods.js';
import { setOf, stripeKey } from '../../protocol/stripe.js';
import {
  leastMargin,
  marginOf,
  mayAcknowledge,
  mayLeaveOut,
  usableBytes,
  type Margin,
} from '../../scheduler/margin.js';
import type { Placement } from '../../scheduler/placement.js';
import { at, byName, ensure, groupBy, range, sum, unique } from '../../system/collections.js';
import type { DatasetId, DiskId } from '../../system/ids.js';
import type { LiveLists } from '../lists/live-lists.js';
import type { StripeGaps } from './hidden-gaps.js';
import type { JournalHealth } from './journal-health.js';

export type Harm = 'Degraded' | 'Unavailable';

export interface Health {
  readonly health: 'Healthy' | Harm;
  readonly missingBlocks: number;
  readonly missingJournalCopies: number;
  readonly stripes: number;
  readonly survives: Margin;
  /** Whether every set has enough slots within reach, and with room, to take a stripe. */
  readonly writable: boolean;
  /** Whether lack of space is the only reason that the pool is not writable. */
  readonly full: boolean;
  readonly capacityBytes: number;
  readonly freeBytes: number;
  /** Nodes that hold slots on a disk that is out of reach. */
  readonly unreachable: string[];
  /** Nodes within reach that are short of blocks, or that have slots on a disk that cannot be written. */
  readonly ailing: ReadonlyMap<string, 'lacking' | 'unwritable'>;
  /** By id, the datasets that lack blocks or copies of their journal. */
  readonly affected: ReadonlyMap<DatasetId, Harm>;
}

/** Slots that stripes of a set lack. With `owner`, one stripe of that dataset lacks them; without, any stripe may. */
interface Pattern {
  readonly set: number;
  readonly slots: readonly number[];
  readonly owner?: DatasetId;
}

const keyOf = ({ set, slot }: { set: number; slot: number }) => `${set}/${slot}`;

/** What a survey finds in addition to the agents' own reports. */
export interface Evidence {
  readonly journals: readonly JournalHealth[];
  /** Volumes' stripes that are in flight. */
  readonly unlisted: readonly StripeGaps[];
  /** Blocks of live stripes that neither disk of a moving slot has. */
  readonly unmoved: readonly StripeGaps[];
}

const distinct = (patterns: readonly Pattern[]): Pattern[] => [
  ...new Map(patterns.map((pattern) => [`${pattern.set}/${pattern.slots.join()}`, pattern])).values(),
];

/** The slots that the live stripes lack, on disks within reach or not. */
function lossesOf(
  placement: Placement,
  stripes: readonly number[],
  out: readonly number[][],
  replies: readonly Survey[],
  { unmoved }: Evidence,
) {
  const placeOf = ({ stripe, slot }: Survey['gaps'][number]) => keyOf({ set: setOf(placement, stripe), slot });
  const proved = groupBy(
    unmoved.flatMap(({ stripe, absent }) => absent.map((slot) => ({ stripe, slot }))),
    placeOf,
  );
  // A block that is still on the disk that it is leaving can be read there.
  const leaving = new Map(replies.flatMap((reply) => reply.leaving).map((each) => [keyOf(each), each.count]));
  const lacking = replies
    .flatMap(({ missing }) => missing)
    .map((each) => ({
      ...each,
      count: Math.max(each.count - (leaving.get(keyOf(each)) ?? 0), proved.get(keyOf(each))?.length ?? 0),
    }))
    .filter(({ set, count }) => set < out.length && count > 0);
  const short = new Set(lacking.map(keyOf));

  // What every stripe of a set lacks, and then what particular stripes lack besides.
  const common = out.map((slots) => [...slots]);
  for (const { set, slot, count } of lacking) if (count >= at(stripes, set)) at(common, set).push(slot);
  const gaps = groupBy(
    replies.flatMap((reply) => reply.gaps).filter((gap) => short.has(placeOf(gap))),
    ({ stripe }) => stripeKey(stripe),
  );
  const particular = [...gaps.values()].map((own): Pattern => {
    const { stripe } = at(own, 0);
    const set = setOf(placement, stripe);
    return { set, owner: stripe.owner, slots: unique([...at(common, set), ...own.map(({ slot }) => slot)]).sort() };
  });
  // Where an agent could not list all its gaps, any stripe of those sets may have one.
  const possible = replies
    .filter(({ missing, gaps: own }) => own.length < sum(missing.map(({ count }) => count)))
    .flatMap(({ missing }) =>
      missing.filter((each) => short.has(keyOf(each))).map(({ set, slot }): Pattern => ({ set, slots: [slot] })),
    );
  const known = [...common.map((slots, set): Pattern => ({ set, slots: unique(slots) })), ...particular];
  return { lacking, known, possible };
}

/** The smallest margin of any stripe, assuming that each also has all the `possible` gaps of its set. */
function worstMargin(
  placement: Placement,
  patterns: readonly Pattern[],
  possible: readonly Pattern[],
  moving: readonly Pattern[],
): Margin {
  const slotsBySet = (all: readonly Pattern[]) => {
    const bySet = groupBy(all, ({ set }) => set);
    return placement.sets.map((_, set) => unique(bySet.get(set)?.flatMap(({ slots }) => slots) ?? []));
  };
  const [assumed, unsettled] = [slotsBySet(possible), slotsBySet(moving)];
  return leastMargin(
    distinct(patterns).map(({ set, slots }) =>
      marginOf(placement, set, unique([...slots, ...at(assumed, set)]), at(unsettled, set)),
    ),
  );
}

export function judgeHealth(
  placement: Placement,
  lists: LiveLists,
  answers: ReadonlyMap<string, Survey>,
  evidence: Evidence,
): Health {
  const { journals, unlisted } = evidence;
  const replies = [...answers.values()];
  const stripes = lists.stripesPerSet(placement);
  const disks = new Map(replies.flatMap((reply) => reply.disks).map((disk) => [disk.id, disk]));
  const sets = range(placement.sets.length);
  const out = sets.map((set) => placement.slotsWhere(set, ({ id }) => !disks.has(id)));
  const { lacking, known, possible } = lossesOf(placement, stripes, out, replies, evidence);
  const readable =
    distinct(known).every(({ set, slots }) => at(stripes, set) === 0 || placement.code.canRecover(slots)) &&
    journals.every(({ isReadable }) => isReadable);

  // A stripe in flight spends margin, but is never counted as lost: nothing shows that it was acknowledged.
  const inFlight = unlisted.map(({ stripe, absent, leaving }) => {
    const set = setOf(placement, stripe);
    const isCounted = !isInFlight(lists.get(stripe.owner), stripe);
    return { set, owner: stripe.owner, slots: [...at(out, set), ...absent].sort(), absent, leaving, isCounted };
  });
  const moving = [
    ...replies.flatMap(({ missing }) => missing).map(({ set, slot }) => ({ set, slots: [slot] })),
    ...inFlight.map(({ set, leaving }) => ({ set, slots: leaving })),
  ];
  const missingBlocks =
    sum(sets.map((set) => at(stripes, set) * at(out, set).length)) +
    sum(lacking.map(({ count }) => count)) +
    sum(inFlight.map(({ slots, isCounted }) => (isCounted ? 0 : slots.length)));
  const missingJournalCopies = sum(journals.map(({ missing }) => missing.length));

  const affected =
    missingBlocks > 0 ? affectedBy(placement, lists, [...known, ...possible]) : new Map<DatasetId, Harm>();
  for (const { owner, slots } of inFlight) if (slots.length > 0) ensure(affected, owner, () => 'Degraded' as const);
  for (const { id, missing, isReadable } of journals)
    if (missing.length > 0) affected.set(id, isReadable ? (affected.get(id) ?? 'Degraded') : 'Unavailable');

  const ailing = new Map<string, 'lacking' | 'unwritable'>();
  for (const [node, { untried }] of answers) if (untried > 0) ailing.set(node, 'lacking');
  for (const { set, slot } of lacking) ailing.set(placement.diskAt(set, slot).node, 'lacking');
  for (const { set, absent } of inFlight)
    for (const slot of absent) ailing.set(placement.diskAt(set, slot).node, 'lacking');
  for (const { id, node } of placement.loads().keys())
    if (disks.get(id)?.writable === false) ailing.set(node, 'unwritable');

  return {
    health: !readable ? 'Unavailable' : missingBlocks + missingJournalCopies > 0 ? 'Degraded' : 'Healthy',
    missingBlocks,
    missingJournalCopies,
    stripes: sum(stripes),
    survives: leastMargin([
      worstMargin(placement, [...known, ...inFlight], possible, moving),
      ...journals.map(({ survives }) => survives),
    ]),
    ...writability(placement, disks),
    capacityBytes: usableBytes(placement, ({ id }) => disks.get(id)?.capacityBytes),
    freeBytes: usableBytes(placement, ({ id }) => disks.get(id)?.freeBytes),
    unreachable: unique(sets.flatMap((set) => at(out, set).map((slot) => placement.diskAt(set, slot).node))).sort(
      byName,
    ),
    ailing,
    affected,
  };
}

function writability(placement: Placement, disks: ReadonlyMap<DiskId, Survey['disks'][number]>) {
  const sets = range(placement.sets.length).map((set) => ({
    set,
    out: placement.slotsWhere(set, ({ id }) => !disks.get(id)?.writable),
    full: placement.slotsWhere(set, ({ id }) => (disks.get(id)?.freeBytes ?? Infinity) < PAGE_BYTES),
  }));
  const isSafe = sets.every(({ set, out }) => mayAcknowledge(placement, set, out));
  const writable =
    isSafe &&
    sets.every(
      ({ set, out, full }) =>
        full.length === 0 ||
        (mayLeaveOut(placement, set, full) && mayAcknowledge(placement, set, unique([...out, ...full]))),
    );
  return { writable, full: isSafe && !writable };
}

function affectedBy(placement: Placement, lists: LiveLists, patterns: readonly Pattern[]): Map<DatasetId, Harm> {
  const affected = new Map<DatasetId, Harm>();
  const harms = patterns
    .filter(({ slots }) => slots.length > 0)
    .map(({ set, slots, owner }) => ({ set, owner, isLost: !placement.code.canRecover(slots) }));
  const byDataset = groupBy(harms, ({ owner }) => owner);
  for (const list of lists.all()) {
    const counts = lists.stripesPerSetOf(placement, list);
    const own = [
      ...(byDataset.get(list.owner) ?? []),
      ...(byDataset.get(undefined) ?? []).filter(({ set }) => at(counts, set) > 0),
    ];
    if (own.length > 0) affected.set(list.owner, own.some(({ isLost }) => isLost) ? 'Unavailable' : 'Degraded');
  }
  return affected;
}
