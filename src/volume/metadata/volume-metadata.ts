// A volume's map, segments and snapshots, kept so that work follows what changed. It is the metadata of format 2
// (docs/format-2.md), and paged-index.ts joins it to the engine.
//
// Only a checkpoint's state, once the caller has committed it, makes anything durable or lets a blob go. Look-ups and `stillSeen` run
// beside everything else, and the caller makes the other calls take turns. A call that fails has changed nothing, except
// for a checkpoint, after whose failure the metadata must be opened again.
//
//   stored-map.ts                    the map, in levels; dated-extents.ts has its rules
//   hidden-counts.ts, reclaimer.ts   pages that were overwritten, and how they become free space
//   levels.ts                        sorted records in levels; level-draft.ts and part.ts store them
//   tree-nodes.ts                    the tree that lists the parts, segment-table.ts and snapshot-table.ts
import { PAGE_BYTES } from '../../codec/checksum.js';
import { assert } from '../../system/assert.js';
import { ascending, sum, unique } from '../../system/collections.js';
import { Fault, faultOf, isFault } from '../../system/fault.js';
import type { Pace } from '../../system/pacer.js';
import { keysUnder } from '../../system/tree/paged-tree.js';
import { clip, countPages, endOf, holesIn, segmentOf, type Extent, type ExtentMap } from '../map/extents.js';
import type { Needed } from '../map/volume-index.js';
import { Blobs, type BlobStore, type PieceCache } from './blobs.js';
import { CURRENT, DATED_EXTENTS, seenIn, UNDATED, type DatedExtent } from './dated-extents.js';
import { COUNTS, HiddenCounts } from './hidden-counts.js';
import { nameInPartRow } from './level-draft.js';
import { LIMITS, type Limits } from './limits.js';
import { emptyState, type MetadataState } from './manifest.js';
import { Reclaimer } from './reclaimer.js';
import { SegmentTable, type Segment, type SegmentRow, type Totals, type Wanted } from './segment-table.js';
import { MAX_LABEL_BYTES, MAX_SNAPSHOTS, SnapshotTable } from './snapshot-table.js';
import { StoredMap, type Columns, type Move } from './stored-map.js';
import { TAGS } from './tags.js';
import { TreeNodes } from './tree-nodes.js';

/** A checkpoint takes this many steps of reclaiming, which is all of it for a small volume. */
const RECLAIMING_STEPS = 4;
const DISCARDED_AT_ONCE = 256;

export interface MetadataOptions {
  readonly store: BlobStore;
  readonly cache: PieceCache;
  readonly limits?: Limits;
  readonly pace?: Pace;
}

/** What has been written since the last checkpoint. */
export interface Writes {
  /** In order, and not overlapping. */
  readonly extents: readonly Extent[];
  /** They are stored, and are all that the extents name. */
  readonly segments: readonly Segment[];
  /** With a label, the checkpoint is a snapshot, and ends its generation. */
  readonly label?: Buffer | undefined;
}

/**
 * How far upkeep goes. At `leisurely` it finds every hidden page if that costs little for what it might free, at
 * `restful` if it costs somewhat more, and at `thorough` whatever it costs, which can be to rewrite the whole map.
 */
export type Effort = 'routine' | 'leisurely' | 'restful' | 'thorough';

export class VolumeMetadata {
  private readonly limits: Limits;
  private readonly blobs: Blobs;
  private readonly nodes: TreeNodes;
  private readonly snapshotTable: SnapshotTable;
  private readonly segments: SegmentTable;
  private readonly counts: HiddenCounts;
  private readonly reclaimer: Reclaimer;
  private readonly map: StoredMap;
  /** Leisurely upkeep has begun to merge the whole map, and goes on to its end. */
  private isMergingAll = false;
  /** Since the whole map was last merged. Compaction's moves fill the upper levels too, but only gathering leaves garbage. */
  private writtenPages = Infinity;
  /** Whether a snapshot may have been deleted since the map was last pruned, and how far a pruning has come. */
  private readonly pruning: { mayBeDue: boolean; at?: string | undefined };

  /** The parts keep their own fields of `state` up to date. */
  private constructor(
    { store, cache, limits = LIMITS, pace }: MetadataOptions,
    private readonly state: MetadataState,
  ) {
    this.limits = limits;
    // A clone's zeros stay in its map, and would have it pruned at each opening.
    this.pruning = { mayBeDue: !state.hasOrigin };
    const blobs = (this.blobs = new Blobs(store, cache, pace));
    const { tree } = (this.nodes = new TreeNodes(blobs, state.root));
    for (const [key, value] of state.changes.splice(0)) tree.set(key, value ?? undefined);
    this.snapshotTable = new SnapshotTable(tree);
    this.segments = new SegmentTable(tree, blobs, state.segments);
    this.counts = new HiddenCounts(
      { tree, blobs, tag: TAGS.countPart, sizes: state.countLevels },
      limits,
      state.hidden,
    );
    this.reclaimer = new Reclaimer(tree, this.counts, this.segments, this.snapshotTable, state.reclaimer);
    const shelf = { tree, blobs, tag: TAGS.mapPart, sizes: state.mapLevels };
    this.map = new StoredMap(shelf, limits, this.snapshotTable, state.hasOrigin, this.reclaimer);
  }

  /** A clone has an origin, which shows through where the clone has no extent. */
  static create(options: MetadataOptions, hasOrigin: boolean): VolumeMetadata {
    return new VolumeMetadata(options, emptyState(hasOrigin));
  }

  static async open(options: MetadataOptions, state: MetadataState): Promise<VolumeMetadata> {
    const metadata = new VolumeMetadata(options, structuredClone(state));
    if (state.generation > 1) await metadata.snapshotTable.load();
    return metadata;
  }

  /** The generation of each, from the oldest. */
  get snapshots(): readonly number[] {
    return this.snapshotTable.generations;
  }

  /** Hidden pages are found by upkeep, so the last two lag. */
  get usage(): { storedPages: number; snapshotPages: number; garbagePages: number } {
    const { storedPages, neededPages } = this.segments.totals;
    return { storedPages, snapshotPages: this.state.hidden.snapshotPages, garbagePages: storedPages - neededPages };
  }

  /** The stored pages that are not known to be hidden. */
  get livePages(): number {
    return this.reclaimer.livePages;
  }

  /** Of the segments that are not shared. */
  get ownSegments(): Readonly<Totals> {
    return this.state.segments.own;
  }

  get sharedSegments(): Readonly<Totals> {
    return this.state.segments.shared;
  }

  /** At most so many pages are garbage that their segments' rows do not show yet. */
  get unfoundPages(): number {
    return Math.min(this.upperPages, this.writtenPages) + this.state.hidden.garbagePages;
  }

  /** About what the map and the counts take. */
  get recordBytes(): number {
    const { mapLevels, countLevels } = this.state;
    const recordsIn = (levels: typeof mapLevels) => sum(levels.map(({ records }) => records));
    return DATED_EXTENTS.bytes * recordsIn(mapLevels) + COUNTS.bytes * recordsIn(countLevels);
  }

  /** The blobs that the next checkpoint will let go. */
  get released(): readonly string[] {
    return this.blobs.released;
  }

  /**
   * The extents of a range in order, in the volume or in a snapshot. Each page is as it was at some moment of the call.
   * A page with no extent is the origin's, or zeros. It fails if a checkpoint frees what it is reading.
   */
  async resolve(startPage: number, endPage: number, snapshot?: number): Promise<Extent[]> {
    const found: Extent[] = [];
    for (let page = startPage; page < endPage;)
      page = addSeen(await this.map.columns(page, endPage), snapshot ?? CURRENT, found);
    // Checked last, since merges drop a snapshot's extents from the moment that it is deleted.
    if (snapshot !== undefined && this.snapshotTable.from(snapshot) !== snapshot)
      throw new Fault('NotFound', 'the snapshot does not exist');
    return found;
  }

  /** Adds to `found` the volume's extents of a range. False, and `found` is of no use, if anything would have to be read. */
  resolveCached(startPage: number, endPage: number, found: Extent[]): boolean {
    for (let page = startPage; page < endPage;) {
      const slice = this.map.cachedColumns(page, endPage);
      if (!slice) return false;
      page = addSeen(slice, CURRENT, found);
    }
    return true;
  }

  /** There is none if its pages were moved or overwritten after they were resolved. The reader then resolves them again. */
  segment(number: number): Promise<SegmentRow | undefined> {
    return this.segments.find(number);
  }

  labelOf(snapshot: number): Promise<Buffer> {
    return this.snapshotTable.labelOf(snapshot);
  }

  /** By generation, from the oldest. */
  labels(): Promise<Map<number, Buffer>> {
    return this.snapshotTable.labels();
  }

  async hasData(generation = CURRENT): Promise<boolean> {
    for await (const columns of this.map.allColumns())
      if (columns.some((column) => seenIn(column, generation)?.address)) return true;
    return false;
  }

  /** Reads the whole map, and returns a test of segments' numbers. */
  async segmentsSeenBy(given: readonly number[]): Promise<(segment: number) => boolean> {
    const generations = given.toSorted(ascending);
    const words = new Map<number, number>();
    for await (const columns of this.map.allColumns()) {
      for (const column of columns) {
        for (const segment of segmentsSeenIn(column, generations)) {
          const word = Math.floor(segment / 30);
          words.set(word, (words.get(word) ?? 0) | (1 << (segment % 30)));
        }
      }
    }
    return (segment) => ((words.get(Math.floor(segment / 30)) ?? 0) & (1 << (segment % 30))) !== 0;
  }

  allSegments(): AsyncGenerator<SegmentRow[]> {
    return this.segments.all();
  }

  /** The names of the blobs that hold the metadata itself, and then of the segments that `isKept` takes. */
  async *allBlobs(isKept: (segment: SegmentRow) => boolean = () => true): AsyncGenerator<string[]> {
    const { tree } = this.nodes;
    for (const tag of [TAGS.mapPart, TAGS.countPart])
      for await (const rows of tree.pages(keysUnder(tag))) yield rows.map(([, value]) => nameInPartRow(value));
    for await (const rows of tree.pages(keysUnder(TAGS.nodeBlob))) yield rows.map(([key]) => key.slice(2));
    for await (const rows of this.segments.all()) yield rows.filter(isKept).map(({ name }) => name);
  }

  /**
   * Returns the state to commit, and the blobs that may be deleted once it is. `persist` is given each step that may
   * fail and be tried again.
   */
  async checkpoint(
    { extents, segments, label }: Writes,
    persist = (step: () => Promise<unknown>) => step(),
  ): Promise<{ state: MetadataState; released: string[] }> {
    const { state, nodes } = this;
    const mayBeTaken = this.snapshots.length < MAX_SNAPSHOTS && (label?.length ?? 0) <= MAX_LABEL_BYTES;
    assert(!label || mayBeTaken, 'a snapshot, and its label, are within their limits');
    await persist(() => this.map.add(extents, state.generation));
    for (const { pageCount } of extents) this.writtenPages += pageCount;
    // Only now, or compaction could find a segment whose pages nobody seems to see.
    this.addSegments(segments, extents);
    if (label) this.snapshotTable.add(state.generation++, label);
    for (let left = RECLAIMING_STEPS; left > 0; left--)
      if ((await this.reclaimer.tidy(false).catch(faultOf)) !== true) break;
    await persist(() => this.counts.storePending());
    await persist(() => this.storeTreeIfDue());
    const changes = [...nodes.tree.pending].flatMap(([key, value]): [string, string | null][] =>
      value === undefined && nodes.root === undefined ? [] : [[key, value ?? null]],
    );
    return { state: { ...structuredClone(state), root: nodes.root, changes }, released: this.blobs.released.splice(0) };
  }

  /** Upkeep then frees what the snapshot alone held. */
  async deleteSnapshot(snapshot: number): Promise<void> {
    if (!this.snapshots.includes(snapshot)) return;
    await this.snapshotTable.remove(snapshot);
    this.reclaimer.release(snapshot);
    this.pruning.mayBeDue = true;
  }

  segmentsToCompact(wanted: Wanted, limit: number): Promise<SegmentRow[]> {
    return this.segments.toCompact(wanted, limit);
  }

  /**
   * What compaction must copy of the extents, by address. Their segments must be checkpointed, and not yet released. `recent` gives
   * writes that the next checkpoint is sure to cover, and nothing during a checkpoint, whose snapshot would not have them.
   */
  async stillSeen(extents: readonly Extent[], recent?: () => ExtentMap | undefined): Promise<Needed[]> {
    for (const number of unique(extents.map(segmentOf)))
      if (!(await this.segments.find(number))) throw new Fault('NotFound', `segment ${number} is not stored`);
    const seen: DatedExtent[] = [];
    await this.map.forEachSeen(extents, (extent) => seen.push(extent));
    seen.sort((a, b) => a.address - b.address);
    const overwritten = recent?.();
    return seen.flatMap((extent): Needed | Needed[] => {
      if (extent.death !== UNDATED) return { ...extent, isOverwritten: true };
      if (!overwritten || this.snapshotTable.from(extent.birth) !== undefined) return extent;
      const left = holesIn(overwritten.within(extent.page, endOf(extent)), extent.page, endOf(extent));
      return left.map((hole) => clip(extent, hole.page, endOf(hole)));
    });
  }

  /**
   * Ends a compaction, for the volume and every snapshot. `moves` has all that `stillSeen` gave for the emptied
   * segments, and leads into the new ones, which are stored. With none emptied, merges find the originals as garbage.
   */
  async relocate(emptied: readonly number[], moves: readonly Move[], into: readonly Segment[]): Promise<void> {
    const rows = await this.segments.findAll(unique(emptied));
    const copies = await this.map.move(moves, emptied.length === 0);
    this.addSegments(into, copies);
    if (emptied.length === 0) this.writtenPages += sum(copies.map(({ pageCount }) => pageCount));
    for (const row of rows) if (row) this.segments.setNeeded(row, 0);
  }

  /** Releases segments of which the caller has found that nobody sees a page. */
  async dropSegments(numbers: readonly number[]): Promise<void> {
    for (const row of await this.segments.findAll(numbers)) if (row) this.segments.setNeeded(row, 0);
  }

  async unshare(rows: readonly SegmentRow[]): Promise<void> {
    for (const row of rows) this.segments.unshare(row);
    await this.storeTreeIfDue();
  }

  /** For a migration: the extents hide those that were imported before them. Their segments are imported last. */
  async importExtents(extents: readonly Extent[], merges: boolean): Promise<void> {
    const { released, store } = this.blobs;
    this.map.isImporting = true;
    await this.map.add(extents, this.state.generation);
    while (
      merges &&
      ((await this.storeTreeIfDue()) || (await this.counts.tidy(false)) || (await this.map.tidy(false)))
    );
    this.map.isImporting = false;
    // No checkpoint has named them.
    if (released.length >= DISCARDED_AT_ONCE) store.discard(released.splice(0));
  }

  /** Each needs the pages that the imported extents named, hidden or not. */
  async importSegments(rows: readonly SegmentRow[]): Promise<void> {
    for (const row of rows) this.segments.add(row);
    await this.storeTreeIfDue();
  }

  /** One step of upkeep. False, with no I/O, if none is due. */
  async tidy(effort: Effort): Promise<boolean> {
    // Reclaiming writes nothing, and may make the room that the rest lacks.
    return this.tidyOnce(effort).catch(async (error: unknown) => {
      if (isFault(error, 'NoSpace') && (await this.reclaimer.tidy(true))) return true;
      throw error;
    });
  }

  private async tidyOnce(effort: Effort): Promise<boolean> {
    const isThorough = effort === 'thorough';
    this.isMergingAll = isThorough || (effort !== 'routine' && (this.isMergingAll || this.isWorthMergingAll(effort)));
    if ((await this.storeTreeIfDue()) || (await this.counts.tidy(false))) return true;
    if (await this.map.tidy(this.isMergingAll)) return true;
    if (this.isMergingAll) this.writtenPages = 0;
    this.isMergingAll = false;
    if ((await this.reclaimer.tidy(effort !== 'routine')) || (await this.counts.tidy(isThorough))) return true;
    return effort === 'restful' && this.pruneIfDue();
  }

  /** A deleted snapshot's extents go when a write merges their part. If they are most of the map, they go without one. */
  private async pruneIfDue(): Promise<boolean> {
    const { pruning, state, segments } = this;
    const isMostlyDead = (state.mapLevels.at(-1)?.weight ?? 0) > this.limits.pruneRatio * segments.totals.neededPages;
    if (pruning.at === undefined && pruning.mayBeDue && isMostlyDead) [pruning.at, pruning.mayBeDue] = ['', false];
    if (pruning.at === undefined) return false;
    pruning.at = await this.map.prune(pruning.at);
    return true;
  }

  private get upperPages(): number {
    return sum(this.state.mapLevels.slice(0, -1).map(({ weight }) => weight));
  }

  /** Whether it would write at most a tenth of what it might free, or at rest a third. */
  private isWorthMergingAll(effort: Effort): boolean {
    const costBytes = DATED_EXTENTS.bytes * sum(this.state.mapLevels.map(({ records }) => records));
    if (effort === 'restful') return this.upperPages * PAGE_BYTES > 3 * costBytes;
    return Math.min(this.upperPages, this.writtenPages) * PAGE_BYTES > 10 * costBytes;
  }

  private addSegments(segments: readonly Segment[], extents: readonly Extent[]): void {
    const named = countPages(extents);
    for (const segment of segments) this.segments.add({ ...segment, neededPages: named.get(segment.number) ?? 0 });
  }

  private async storeTreeIfDue(): Promise<boolean> {
    const isDue = this.nodes.isCommitDue(this.limits.manifestChangeBytes);
    if (isDue) await this.nodes.commit();
    return isDue;
  }
}

/** Returns the page at which the columns end. */
function addSeen({ columns, endPage }: Columns, generation: number, found: Extent[]): number {
  for (const column of columns) {
    const seen = seenIn(column, generation);
    if (seen) found.push(seen);
  }
  return endPage;
}

function segmentsSeenIn(column: readonly DatedExtent[], generations: readonly number[]): number[] {
  // Only the first generation that is not older than an extent need be asked whether it sees it.
  const isSeen = (extent: DatedExtent) => {
    const first = generations.find((generation) => generation >= extent.birth);
    return first !== undefined && seenIn(column, first) === extent;
  };
  return column.filter(isSeen).map(segmentOf);
}
