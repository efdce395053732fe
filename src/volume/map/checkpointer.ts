// Checkpoints: turns the map's recent changes into a table, merges tables, and commits a root that names them. The
// journal is trimmed, and stripes are let go, only after that root is committed.
import { PAGE_BYTES } from '../../codec/checksum.js';
import type { Blob } from '../../crds/volume.js';
import { assert } from '../../system/assert.js';
import { sum } from '../../system/collections.js';
import { ignoring } from '../../system/fault.js';
import type { SnapshotId } from '../../system/ids.js';
import { Semaphore } from '../../system/limits.js';
import { rootRecord } from '../journal/records.js';
import type { Parts } from '../parts.js';
import type { Draft } from '../space/live-set.js';
import { pinsOf } from '../space/pins.js';
import { unite, type StripeRanges } from '../space/stripe-ranges.js';
import type { WriteBuffer } from '../write/write-buffer.js';
import { segmentOf } from './extents.js';
import { blobsOf, encodeManifest, type SnapshotEntry } from './manifest.js';
import { chooseMerge, merge } from './merge.js';
import { TableWriter, type Table } from './table.js';

/** The share of `maxTailBytes` at which a checkpoint is due. */
const DUE_TAIL = 0.4;

const extentsIn = (tables: readonly Table[]) => sum(tables.map(({ extents }) => extents));

/** The checkpoint that a run starts from. */
export interface LoadedCheckpoint {
  readonly root?: Blob;
  readonly nextSegment: number;
  readonly snapshots: readonly SnapshotEntry[];
}

/** The snapshots that a checkpoint is to list. */
interface SnapshotPlan {
  readonly snapshots: readonly SnapshotEntry[];
  /** What they need, apart from a new one. */
  readonly pinned: StripeRanges;
  /** What was pinned when the plan was made. */
  readonly pinnedBefore: StripeRanges;
}

export class Checkpointer {
  /** The snapshots that the committed root lists. */
  snapshots: readonly SnapshotEntry[];
  /** Only the segments below this number are in the tables, and so have a count of their live pages. */
  countedBelow: number;
  /** Segments that compaction has emptied. They are dropped by the checkpoint that has their pages' new places. */
  emptied = new Set<number>();
  private dirtySinceMs?: number;
  private committedAtMs = -Infinity;
  /** Tables were merged, so a checkpoint would free something. */
  private merged = false;
  private merging: readonly Table[] = [];
  private readonly oneAtATime = new Semaphore(1);

  constructor(
    private readonly parts: Parts,
    private readonly writeBuffer: WriteBuffer,
    loaded: LoadedCheckpoint,
  ) {
    this.snapshots = loaded.snapshots;
    this.countedBelow = loaded.nextSegment;
    this.updateLiveSet(loaded.root, []);
  }

  /** The manifest of the last committed checkpoint. */
  get root(): Blob | undefined {
    return this.parts.liveSet.root;
  }

  get isDirty(): boolean {
    const { map } = this.parts;
    // A flush during the last checkpoint can have left a long journal with no change to the map.
    return map.recent.size > 0 || !!map.frozen || this.emptied.size > 0 || this.merged || this.isTailLong;
  }

  private get isTailLong(): boolean {
    return this.parts.journal.bytes >= DUE_TAIL * this.parts.tuning.maxTailBytes;
  }

  /** Whether all that has changed is in one open segment, and is too little to be worth stripes of its own. */
  get isTrickle(): boolean {
    const { map, tuning } = this.parts;
    const { writeBuffer } = this;
    const isOneSegment = writeBuffer.nextSegment <= this.countedBelow + Number(writeBuffer.hasOpenSegment);
    const isSmall = map.recentPages * PAGE_BYTES < tuning.trickleBytes;
    return isOneSegment && isSmall && !this.merged && this.emptied.size === 0 && !map.frozen;
  }

  /** An upper bound, which is exact when the map has one table and nothing recent. */
  get usedBytes(): number {
    let pages = 0;
    for (const [number, segment] of this.parts.sealedSegments) {
      if (!this.emptied.has(number)) pages += number < this.countedBelow ? segment.live : segment.pages;
    }
    return pages * PAGE_BYTES;
  }

  get isDue(): boolean {
    const { context, deviceState, map, stripeWriter, tuning } = this.parts;
    if (!this.isDirty) return false;
    const now = context.system.clock.now();
    const mappedPages = map.tables.at(-1)?.pages ?? 0;
    return (
      now - (this.dirtySinceMs ??= now) >= (this.isTrickle ? tuning.trickleMs : tuning.checkpointAfterMs) ||
      map.recent.size >= tuning.maxRecentExtents / 2 ||
      this.isTailLong ||
      map.recentPages >= Math.min(262_144, Math.max(16_384, mappedPages / 8)) ||
      (stripeWriter.isPoolFull && now - this.committedAtMs >= 500) ||
      (deviceState.isIdle && (map.recentPages >= 256 || this.emptied.size > 0 || this.merged))
    );
  }

  /** Covers every write so far. A snapshot that `edit` adds without a checkpoint of its own gets this checkpoint. */
  checkpoint(edit?: (snapshots: readonly SnapshotEntry[]) => readonly SnapshotEntry[]): Promise<void> {
    const { context, deviceState, liveSet } = this.parts;
    deviceState.stir();
    return this.oneAtATime.run(async () => {
      const snapshots = (edit?.(this.snapshots) ?? this.snapshots).filter(
        ({ id }) => !liveSet.unpinnedSnapshots.has(id),
      );
      const isKept = ({ id }: SnapshotEntry) => snapshots.some((each) => each.id === id);
      const pinnedBefore = liveSet.pinned;
      const pinned = this.snapshots.every(isKept) ? pinnedBefore : await this.pinsOf(snapshots);
      const draft = liveSet.openDraft();
      const writing = this.write(draft, { snapshots, pinned, pinnedBefore });
      // A checkpoint cannot be begun again once the map is frozen, so a failure ends the run.
      context.background(writing);
      await writing.finally(() => liveSet.closeDraft(draft));
    });
  }

  /**
   * Lets the stripes of deleted snapshots go without a checkpoint, for which a full pool may have no room until they
   * have gone. The next checkpoint takes the snapshots out of the root.
   */
  async unpinSnapshots(deletedIds: readonly SnapshotId[]): Promise<void> {
    const { liveSet } = this.parts;
    const { snapshots } = this;
    if (deletedIds.every((id) => liveSet.unpinnedSnapshots.has(id))) return;
    const pinned = await this.pinsOf(snapshots.filter(({ id }) => !deletedIds.includes(id)));
    // A checkpoint has committed meanwhile, so `pinned` may lack a new snapshot, and the pool has room after all.
    if (snapshots !== this.snapshots) return;
    for (const id of deletedIds) liveSet.unpinnedSnapshots.add(id);
    liveSet.pin(pinned);
  }

  /** Waits for a checkpoint that is under way, and lets no other begin until `work` ends. */
  exclusively(work: () => Promise<void>): Promise<void> {
    return this.oneAtATime.run(work);
  }

  /** Makes one of the merges that are too large for a checkpoint, if one is due. */
  async mergeLarge(): Promise<void> {
    const { deviceState, map, stripeWriter, tuning } = this.parts;
    const upperPages = sum(map.tables.slice(0, -1).map(({ pages }) => pages));
    // An idle volume merges all its tables to find dead pages, if that writes at most a tenth of what it might free.
    const worthwhile = deviceState.isIdle && upperPages * PAGE_BYTES > 160 * extentsIn(map.tables);
    if (this.merging.length === 0)
      await this.merge(chooseMerge(tuning, map.tables, true, stripeWriter.isPoolFull || worthwhile));
  }

  private pinsOf(snapshots: readonly SnapshotEntry[]): Promise<StripeRanges> {
    const { liveSet, map, context } = this.parts;
    const { volumeId, k } = liveSet;
    return pinsOf(
      {
        blobs: map.reader.blobs,
        volumeId,
        k,
        log: context.system.log,
        keptWith: () => Promise.resolve(liveSet.pinned),
      },
      snapshots.filter(({ id }) => !liveSet.unpinnedSnapshots.has(id)),
    );
  }

  private async write(draft: Draft, plan: SnapshotPlan): Promise<void> {
    const { context, deviceState, map, journal, stripeWriter, liveSet, sealedSegments } = this.parts;
    const { clock, log } = context.system;
    context.signal.throwIfAborted();
    const startMs = clock.now();

    // Fix what the checkpoint covers. Nothing is awaited until the map is frozen, so all of these are of one moment.
    this.writeBuffer.sealOpenSegment();
    const { nextSegment } = this.writeBuffer;
    const tailStartIndex = journal.next;
    const emptied = [...this.emptied];
    const changes = map.freeze().all();
    assert(nextSegment >= this.countedBelow, 'a checkpoint covers all that the last one did');
    this.dirtySinceMs = undefined;
    context.changes.notify();

    // Store the changes as a table, and wait for the segments that it names.
    const writer = this.tableWriter(draft, map.tables.length === 0);
    await writer.add(changes);
    const delta = await writer.finish();
    await this.writeBuffer.sealedBelow(nextSegment);
    if (delta.extents > 0) map.tables = [delta, ...map.tables];
    map.frozen = undefined;
    this.countedBelow = nextSegment;
    for (const extent of changes) this.addLivePages(segmentOf(extent), extent.pageCount);
    await this.mergeSmall();

    // Store a manifest without the dead segments, and commit it as the root.
    for (const [number, { live }] of sealedSegments)
      if (number < nextSegment && live === 0) sealedSegments.delete(number);
    for (const number of emptied) {
      sealedSegments.delete(number);
      this.emptied.delete(number);
    }
    this.merged = false;
    const segments = new Map([...sealedSegments].filter(([number]) => number < nextSegment));
    const volume = { id: liveSet.volumeId, name: context.name, size: deviceState.wantedSizeBytes };
    const manifest = { volume, nextSegment, tables: map.tables, segments, snapshots: plan.snapshots };
    const root = await stripeWriter.write(draft, await encodeManifest(manifest));
    journal.append(rootRecord(root));
    await journal.commit();

    // Only now may anything be freed. Nothing is awaited from here on, so no live list sees a part of this step.
    const blobs = [root, ...blobsOf(manifest)];
    this.adoptSnapshots(plan, root, blobs);
    this.committedAtMs = clock.now();
    // The draft may hold a table that a merge has replaced already. All else in it is among `blobs`.
    draft.length = 0;
    this.updateLiveSet(root, blobs);
    journal.trim(tailStartIndex);

    const durationMs = this.committedAtMs - startMs;
    const sizes = { extents: changes.length, tables: map.tables.length, segments: segments.size };
    log.debug(
      { ...sizes, manifestBytes: root.bytes, durationMs: Math.round(durationMs) },
      'a checkpoint was committed',
    );
    context.meter?.checkpointed(context.name, durationMs);
  }

  /** `root` is committed with the plan's snapshots, and needs `blobs`. */
  private adoptSnapshots({ snapshots, pinned, pinnedBefore }: SnapshotPlan, root: Blob, blobs: readonly Blob[]): void {
    const { liveSet } = this.parts;
    // Stripes that `unpinSnapshots` let go during the checkpoint may be deleted already, and must not be listed again.
    const older = liveSet.pinned === pinnedBefore ? pinned : liveSet.pinned;
    const isNewSnapshot = snapshots.some(({ checkpoint }) => !checkpoint);
    liveSet.pin(unite(liveSet.volumeId, liveSet.k, isNewSnapshot ? blobs : [], [older]));
    for (const id of liveSet.unpinnedSnapshots)
      if (!snapshots.some((each) => each.id === id)) liveSet.unpinnedSnapshots.delete(id);
    this.snapshots = snapshots.map((each) => ({ checkpoint: root, ...each }));
  }

  /** Keeps the committed root, its `blobs`, and whatever has been sealed or merged since. The rest may be freed. */
  private updateLiveSet(root: Blob | undefined, blobs: readonly Blob[]): void {
    const { liveSet, map, sealedSegments } = this.parts;
    const named = blobsOf({ tables: map.tables, segments: sealedSegments });
    liveSet.commit(root, [...blobs, ...named, ...(root ? [root] : [])]);
  }

  /** A merge can wait, so a table that cannot be read does not stop the checkpoint. */
  private async mergeSmall(): Promise<void> {
    const { map, stripeWriter, tuning } = this.parts;
    // Only neighbours can be merged, so only the tables newer than a running merge's are free.
    const held = map.tables.findIndex((table) => this.merging.includes(table));
    const free = held < 0 ? map.tables : map.tables.slice(0, held);
    const options = [
      chooseMerge(tuning, free, this.merging.length === 0, stripeWriter.isPoolFull),
      chooseMerge(tuning, free, false, false),
    ];
    // The limit is higher while a large merge runs, so that newer tables do not pile up meanwhile.
    const chosen = options.find(
      (tables) => extentsIn(tables) <= tuning.inlineMergeExtents * (this.merging.length > 0 ? 8 : 1),
    );
    await this.merge(chosen ?? []).catch(ignoring('Unavailable', 'Damaged'));
  }

  private async merge(tables: readonly Table[]): Promise<void> {
    if (tables.length === 0) return;
    const { map, liveSet, tuning } = this.parts;
    assert(!tables.some((table) => this.merging.includes(table)), 'a table is in one merge at a time');
    this.merging = [...this.merging, ...tables];
    const draft = liveSet.openDraft();
    try {
      const writer = this.tableWriter(draft, tables.at(-1) === map.tables.at(-1));
      const hidden = await merge(map.reader.blobs, tables, writer, tuning.mergeStepExtents);
      map.replaceTables(tables, await writer.finish());
      for (const [number, pages] of hidden) this.addLivePages(number, -pages);
      this.merged = true;
    } finally {
      liveSet.closeDraft(draft);
      this.merging = this.merging.filter((each) => !tables.includes(each));
    }
  }

  private tableWriter(draft: Draft, isBottom: boolean): TableWriter {
    const { map, stripeWriter, tuning } = this.parts;
    return new TableWriter(map.reader, stripeWriter, draft, isBottom, tuning.partExtents);
  }

  /** Zeros have no segment, and hidden extents can still name one that compaction has emptied. */
  private addLivePages(number: number, pages: number): void {
    const segment = this.parts.sealedSegments.get(number);
    if (segment) segment.live += pages;
  }
}
