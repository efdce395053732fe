// How one disk's blocks differ from what the live lists and the placement say, kept up to date as either side changes.
//
// A census lists the whole disk: at a start, when its slots change, and after anything that casts doubt on it. From
// then on only those stripes are looked at again that were written, removed, found damaged or changed in a list.
import { isInFlight, isTombstone, stateOf, type LiveList } from '../../protocol/live-list.js';
import { setOf, type StripeId } from '../../protocol/stripe.js';
import { sleep } from '../../system/clock.js';
import { at, ensure, sum } from '../../system/collections.js';
import type { DatasetId, RunId } from '../../system/ids.js';
import { blockName, STRIPES_PER_BUCKET, type BlockId } from '../blocks/block-home.js';
import type { BlockStore, ListedBlock } from '../blocks/block-store.js';
import { MarkedBlocks } from './marked-blocks.js';
import { differences, StaleStripes, type Expectation, type SeqRange, type StaleStretch } from './stale-stripes.js';
import { stretchName, type DiskSlots, type SetSlot, type Stretch } from './stretches.js';

/** The limit on each kind of block that is listed one by one. The rest are counted, and listed later. */
export const MAX_FINDINGS = 4096;

/** Work is counted in blocks listed. A listing itself costs about this many. */
const LISTING_WORK = 32;
/** A step of a census ends after this much, about a second, so that it holds up no survey. */
const REFRESH_WORK = 256 * 1024;
/** Cached listings never wait, so after this much the event loop is given a turn. */
const TURN_WORK = 4096;

type ListOf = (id: DatasetId) => LiveList | undefined;

/** A census under way: the datasets that it has yet to list, and the stripes that it has yet to look at. */
interface Census {
  readonly datasets: Set<DatasetId>;
  readonly stripes: StaleStripes;
  buckets: number;
}

const UNKNOWN: Expectation = { list: undefined, inFlight: [] };

const isAtRest = (before: Expectation | undefined, after: Expectation) =>
  !!before && before.list === after.list && before.inFlight.length + after.inFlight.length === 0;

export class DiskInventory {
  /** Blocks of live stripes that should be on this disk, and are missing or damaged. */
  readonly missing: MarkedBlocks;
  /** The same, of stripes in flight. */
  readonly missingInFlight: MarkedBlocks;
  /** Readable blocks of live stripes whose slots are moving away. */
  readonly leaving: MarkedBlocks;
  /** By name: blocks of stripes that their live list no longer needs. */
  readonly dead = new Map<string, BlockId>();
  /** False until a census has covered the disk as it is. The figures then say too little. */
  isKnown = false;
  /** Whether a census has also covered its present slots. If not, the figures hold for all but `uncountedSlots`. */
  isSure = false;
  /** The slots that the disk has been given since the last census. */
  uncountedSlots: readonly SetSlot[] = [];
  /** When the last census ended, and how many buckets it found. */
  lastCensus = { atMs: -Infinity, buckets: 0 };
  /** Stripes that may have changed. They never wait for a census. */
  private readonly changed: StaleStripes;
  private census?: Census;
  private isCensusWanted = true;
  /** What each dataset's stripes that are not stale were judged by. A deleted dataset is left out. */
  private readonly judged = new Map<DatasetId, Expectation>();
  /** By name: the stretches with dead blocks for which `dead` had no room. */
  private readonly withMoreDead = new Map<string, Stretch>();
  /** By name: the stretches with blocks that the placement puts on another disk. The order is a cursor. */
  private readonly misplaced = new Map<string, { stretch: Stretch; count: number }>();
  private work = 0;
  private workAtLastTurn = 0;

  constructor(
    readonly store: BlockStore,
    readonly slots: DiskSlots,
    private readonly onInFlight: (stripe: StripeId) => void,
  ) {
    this.missing = new MarkedBlocks(slots.own, slots.stretchStripes);
    this.missingInFlight = new MarkedBlocks(slots.own, slots.stretchStripes);
    this.leaving = new MarkedBlocks(slots.leaving, slots.stretchStripes);
    this.changed = new StaleStripes(slots);
  }

  get misplacedCount(): number {
    return sum([...this.misplaced.values()].map(({ count }) => count));
  }

  get hasDead(): boolean {
    return this.dead.size + this.withMoreDead.size > 0;
  }

  get isCounting(): boolean {
    return this.isCensusWanted || this.census !== undefined;
  }

  /** The block may have come, gone or been damaged. */
  noteChange(block: BlockId): void {
    const { owner, run, seq } = block.stripe;
    this.dead.delete(blockName(block));
    this.changed.add(owner, { run, start: seq, end: seq + 1 });
  }

  /** Has a census follow any that is under way. The figures stand meanwhile. */
  recount(): void {
    this.isCensusWanted = true;
  }

  /** Any block may be gone. */
  distrust(): void {
    [this.isKnown, this.isSure, this.census, this.isCensusWanted] = [false, false, undefined, true];
  }

  /** Takes over what the inventory for the disk's last slots knew, so that new slots do not put the disk out of reach. */
  inherit(last: DiskInventory): void {
    if (!last.isKnown || last.missing.size + last.missingInFlight.size > REFRESH_WORK) return;
    const wasCounted = ({ set, slot }: SetSlot) => at(last.slots.own.bySet, set).includes(slot);
    const uncounted = new Set(last.uncountedSlots.map(({ set, slot }) => `${set}/${slot}`));
    this.uncountedSlots = this.slots.own.all.filter(
      (each) => !wasCounted(each) || uncounted.has(`${each.set}/${each.slot}`),
    );
    this.isKnown = true;
    for (const [id, expectation] of last.judged) this.judged.set(id, expectation);
    for (const marks of [last.missing, last.missingInFlight])
      for (const block of marks.take(Infinity, () => true, {})) this.noteChange(block);
    for (let next; (next = last.changed.take());)
      for (const range of next.ranges) this.changed.add(next.stretch.owner, { run: next.stretch.run, ...range });
  }

  /** Looks at all that has changed, and takes a census a step further. `expected` has each dataset that is listed or in flight. */
  async refresh(expected: ReadonlyMap<DatasetId, Expectation>, listOf: ListOf): Promise<void> {
    const expectationOf = (id: DatasetId) => expected.get(id) ?? { list: listOf(id), inFlight: [] };
    const census = this.census ?? (this.isCensusWanted ? await this.beginCensus(expected) : undefined);
    // While nothing is known, the figures are not used, and changes can take their turn in the census.
    const stale = census && !this.isKnown ? census.stripes : this.changed;
    for (const id of new Set([...this.judged.keys(), ...expected.keys()])) {
      const expectation = expectationOf(id);
      if (isAtRest(this.judged.get(id), expectation)) continue;
      if (this.isKnown || !census?.datasets.has(id)) await this.expect(id, expectation, stale);
    }
    // Stripes that change meanwhile wait for the next call, or steady writes would keep this one from ending.
    for (let left = this.changed.size, next; left > 0 && (next = this.changed.take()); left--)
      await this.examine(next, listOf);

    const endWork = this.work + REFRESH_WORK;
    if (census) await this.advanceCensus(census, expectationOf, listOf, endWork);
    for (const stretch of [...this.withMoreDead.values()]) {
      if (this.dead.size >= MAX_FINDINGS / 2 || this.work >= endWork) break;
      await this.examine({ stretch, ranges: [this.wholeOf(stretch)] }, listOf);
    }
  }

  /** Some of the blocks that the placement puts on another disk. Each call goes on where the last one ended. */
  async someMisplaced(accepts: (block: BlockId) => boolean): Promise<BlockId[]> {
    const endWork = this.work + 8 * MAX_FINDINGS;
    const blocks: BlockId[] = [];
    for (const [name, entry] of [...this.misplaced]) {
      if (blocks.length >= MAX_FINDINGS || this.work >= endWork) break;
      if (this.misplaced.delete(name)) this.misplaced.set(name, entry);
      const { list } = this.judged.get(entry.stretch.owner) ?? UNKNOWN;
      for (const block of await this.list(entry.stretch, this.wholeOf(entry.stretch)))
        if (stateOf(list, block.stripe) !== 'dead' && !this.isOwn(block) && accepts(block)) blocks.push(block);
    }
    return blocks;
  }

  private async beginCensus(expected: ReadonlyMap<DatasetId, Expectation>): Promise<Census> {
    const datasets = new Set([...(await this.store.datasetIds()), ...expected.keys()]);
    const stripes = new StaleStripes(this.slots);
    // What was found before may be gone without a trace.
    for (const marks of [this.missing, this.missingInFlight, this.leaving])
      for (const stretch of marks.allStretches()) stripes.addWhole(stretch);
    for (const { stretch } of this.misplaced.values()) stripes.addWhole(stretch);
    this.isCensusWanted = false;
    return (this.census = { datasets, stripes, buckets: 0 });
  }

  private async advanceCensus(
    census: Census,
    expectationOf: (id: DatasetId) => Expectation,
    listOf: ListOf,
    endWork: number,
  ) {
    const { datasets, stripes } = census;
    for (const id of datasets) {
      if (this.work >= endWork) return;
      const expectation = expectationOf(id);
      census.buckets += await this.addPresent(id, stripes);
      for (const range of differences(undefined, expectation)) stripes.add(id, range);
      await this.judgeBy(id, expectation);
      datasets.delete(id);
    }
    for (let next; this.work < endWork && (next = stripes.take());) await this.examine(next, listOf);
    if (stripes.size > 0) return;
    this.lastCensus = { atMs: this.store.system.clock.now(), buckets: census.buckets };
    [this.census, this.isKnown, this.isSure, this.uncountedSlots] = [undefined, true, true, []];
  }

  /** Makes stale whatever of the dataset is judged otherwise from now on. */
  private async expect(id: DatasetId, after: Expectation, stale: StaleStripes): Promise<void> {
    const before = this.judged.get(id);
    const [from, to] = [before?.list?.watermark, after.list?.watermark];
    // Stripes that were in flight here, known to no list, die when the watermark passes them.
    if (to && from?.run !== to.run) {
      await this.addPresent(id, stale, from?.run);
      for (const stretch of this.missingInFlight.allStretches()) if (stretch.owner === id) stale.addWhole(stretch);
    } else if (to && from) stale.add(id, { run: to.run, start: from.seq, end: to.seq });
    for (const range of differences(before, after)) stale.add(id, range);
    await this.judgeBy(id, after);
  }

  private async judgeBy(id: DatasetId, expectation: Expectation): Promise<void> {
    if (expectation.list && isTombstone(expectation.list)) {
      this.judged.delete(id);
      await this.store.prune(id);
    } else this.judged.set(id, expectation);
  }

  /** Makes stale each bucket that has blocks of the dataset, and returns how many there are. */
  private async addPresent(id: DatasetId, stale: StaleStripes, fromRun?: RunId): Promise<number> {
    const buckets = await this.store.buckets(id, fromRun);
    for (const { run, index } of buckets)
      stale.add(id, { run, start: index * STRIPES_PER_BUCKET, end: (index + 1) * STRIPES_PER_BUCKET });
    await this.spend((1 + buckets.length) * LISTING_WORK);
    return buckets.length;
  }

  private async examine({ stretch, ranges }: StaleStretch, listOf: ListOf) {
    const name = stretchName(stretch);
    const list = listOf(stretch.owner);
    const isDeleted = list && isTombstone(list) && !this.judged.has(stretch.owner);
    const expectation = isDeleted ? { list, inFlight: [] } : ensure(this.judged, stretch.owner, () => UNKNOWN);
    try {
      // Misplaced blocks are only counted, and so can only be counted again for the whole stretch.
      for (const range of this.misplaced.has(name) ? [this.wholeOf(stretch)] : ranges) {
        const count = this.judge(stretch, range, expectation, await this.list(stretch, range));
        const total =
          count + (range.end - range.start < this.slots.stretchStripes ? (this.misplaced.get(name)?.count ?? 0) : 0);
        if (total > 0) this.misplaced.set(name, { stretch, count: total });
        else this.misplaced.delete(name);
        await this.prune(stretch, range, expectation);
      }
    } catch (error) {
      this.changed.addWhole(stretch);
      throw error;
    }
  }

  /** Returns how many of the blocks are misplaced. */
  private judge(stretch: Stretch, range: SeqRange, { list, inFlight }: Expectation, blocks: readonly ListedBlock[]) {
    const { own, leaving, placement } = this.slots;
    const { owner, run } = stretch;
    if (range.end - range.start === this.slots.stretchStripes) this.withMoreDead.delete(stretchName(stretch));
    const readable = new Set<number>();
    let misplaced = 0;
    for (const block of blocks) {
      const state = stateOf(list, block.stripe);
      if (state === 'inFlight') this.onInFlight(block.stripe);
      if (state === 'dead') this.addDead(stretch, { stripe: block.stripe, slot: block.slot });
      else if (!this.isOwn(block)) misplaced++;
      if (!block.damaged) readable.add(block.stripe.seq * 256 + block.slot);
    }
    const flying = inFlight.find((each) => each.run === run) ?? { start: 0, end: 0 };
    const isLive = (seq: number) => stateOf(list, { owner, run, seq }) === 'live';
    const isFlying = (seq: number) => seq >= flying.start && seq < flying.end && isInFlight(list, { run, seq });
    // A range of a list may reach past its watermark.
    const isListedAhead = (seq: number) => isInFlight(list, { run, seq }) && !!list?.live.has({ run, seq });
    const firstSet = setOf(placement, { owner, run, seq: stretch.start });
    const markAll = (marks: MarkedBlocks, numbers: typeof own, isMarked: (seq: number, isHere: boolean) => boolean) =>
      marks.update(stretch, (mark) => {
        for (let seq = range.start; seq < range.end && numbers.all.length > 0; seq++) {
          const set = (firstSet + seq - stretch.start) % placement.sets.length;
          at(numbers.bySet, set).forEach((slot, index) =>
            mark(numbers.firstOf(seq - stretch.start, set) + index, isMarked(seq, readable.has(seq * 256 + slot))),
          );
        }
      });
    markAll(this.missing, own, (seq, isHere) => !isHere && isLive(seq));
    markAll(this.missingInFlight, own, (seq, isHere) => !isHere && (isFlying(seq) || isListedAhead(seq)));
    markAll(this.leaving, leaving, (seq, isHere) => isHere && isLive(seq));
    return misplaced;
  }

  private addDead(stretch: Stretch, block: BlockId): void {
    if (this.dead.size < MAX_FINDINGS) this.dead.set(blockName(block), block);
    else if (!this.dead.has(blockName(block))) this.withMoreDead.set(stretchName(stretch), stretch);
  }

  private isOwn({ stripe, slot }: BlockId): boolean {
    return at(this.slots.own.bySet, setOf(this.slots.placement, stripe)).includes(slot);
  }

  private wholeOf({ start }: Stretch): SeqRange {
    return { start, end: start + this.slots.stretchStripes };
  }

  private async list({ owner, run }: Stretch, range: SeqRange): Promise<ListedBlock[]> {
    const blocks = await this.store.blocksIn(owner, { run, ...range });
    await this.spend(LISTING_WORK + Math.max(blocks.length, (range.end - range.start) / 32));
    return blocks;
  }

  /** Removes the directories of format 1 that will get no more blocks, if they are empty. */
  private async prune({ owner, run }: Stretch, { start, end }: SeqRange, { list }: Expectation): Promise<void> {
    if (!list || !this.store.mayHaveFiles) return;
    for (let index = Math.floor(start / STRIPES_PER_BUCKET); index * STRIPES_PER_BUCKET < end; index++) {
      const bucket = { run, start: index * STRIPES_PER_BUCKET, end: (index + 1) * STRIPES_PER_BUCKET };
      if (isInFlight(list, { run, seq: bucket.end - 1 }) || list.live.hasAny(bucket)) continue;
      await this.store.prune({ owner, run, index });
    }
    if (isTombstone(list)) await this.store.prune(owner);
  }

  private async spend(work: number): Promise<void> {
    this.work += work;
    if (this.work - this.workAtLastTurn < TURN_WORK) return;
    this.workAtLastTurn = this.work;
    await sleep(this.store.system.clock, 0);
  }
}
