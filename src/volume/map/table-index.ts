// A volume's index in format 1: sorted tables that are merged whole, and every segment in memory and in each manifest.
// A volume has it until its pool has format 2, and metadata/migration.ts has converted it.
import { PAGE_BYTES } from '../../codec/checksum.js';
import type { Blob } from '../../crds/volume.js';
import { StripeSet } from '../../protocol/stripe-set.js';
import { assert } from '../../system/assert.js';
import { at, sum } from '../../system/collections.js';
import { ignoring } from '../../system/fault.js';
import type { SnapshotId } from '../../system/ids.js';
import type { Wanted } from '../metadata/segment-table.js';
import type { Parts } from '../parts.js';
import type { Draft } from '../space/live-set.js';
import { pinsOf } from '../space/pins.js';
import type { Sealed } from '../write/segment.js';
import type { WriteBuffer } from '../write/write-buffer.js';
import { clip, endOf, EXTENT_BYTES, holesIn, segmentOf, STRIDE_PAGES, type Extent, type ExtentMap } from './extents.js';
import { blobsOf, encodeManifest, type CountedSegment, type Manifest, type SnapshotEntry } from './manifest.js';
import { chooseMerge, merge } from './merge.js';
import { TableWriter, type Table, type TableReader } from './table.js';
import type { CheckpointSteps, Rewrite, Rewritten, Stock, Usage, Victim, VolumeIndex } from './volume-index.js';

const extentsIn = (tables: readonly Table[]) => sum(tables.map(({ extents }) => extents));

/** The checkpoint that a run starts from. `pinned` is what its snapshots need. */
export interface LoadedTables extends Pick<Manifest, 'tables' | 'segments' | 'snapshots'> {
  readonly root?: Blob;
  readonly pinned: StripeSet;
}

export class TableIndex implements VolumeIndex {
  /** Bounded, since opening the volume reads the manifest of each snapshot. */
  readonly maxSnapshots = 256;
  readonly snapshotsBeingFreed = [];
  readonly hasManyChanges = false;
  readonly takesFrames = false;
  snapshots: readonly SnapshotEntry[];
  /** The newest first. The array is replaced and never changed, so a look-up under way keeps its view. */
  tables: readonly Table[];
  /** The segments that the tables cover, by number. */
  readonly segments: Map<number, CountedSegment>;
  /** What the snapshots need. */
  pinned: StripeSet;
  /** Tables that no other merge may take. */
  merging: readonly Table[] = [];
  /** Only a checkpoint may merge meanwhile, and only tables that are newer than those in `merging`. */
  isMigrating = false;
  /** What the committed root needs. */
  private kept = StripeSet.EMPTY;
  /** Segments that compaction has emptied. They are dropped by the checkpoint that has their pages' new places. */
  private readonly emptied = new Set<number>();
  /** Tables were merged, so a checkpoint would free something. */
  private merged = false;

  constructor(
    private readonly parts: Parts,
    private readonly writeBuffer: WriteBuffer,
    readonly reader: TableReader,
    loaded: LoadedTables,
  ) {
    ({ tables: this.tables, snapshots: this.snapshots, pinned: this.pinned } = loaded);
    this.segments = new Map(loaded.segments);
    this.updateLiveSet(loaded.root, []);
  }

  get mappedPages(): number {
    return this.tables.at(-1)?.pages ?? 0;
  }

  get usedPages(): number {
    let pages = 0;
    for (const [number, { live }] of this.segments) if (!this.emptied.has(number)) pages += live;
    return pages;
  }

  get hasChanges(): boolean {
    return this.merged || this.emptied.size > 0;
  }

  get emptiedBytes(): number {
    return sum([...this.emptied].map((number) => this.segments.get(number)?.pages ?? 1)) * PAGE_BYTES;
  }

  get stock(): Stock {
    const own = this.ownSegments().filter(({ blob }) => !this.pinned.has(blob));
    const [storedPages, livePages] = [sum(own.map(({ pages }) => pages)), sum(own.map(({ live }) => live))];
    const upperPages = sum(this.tables.slice(0, -1).map(({ pages }) => pages));
    return {
      liveBytes: livePages * PAGE_BYTES,
      garbageBytes: (storedPages - livePages) * PAGE_BYTES,
      unfoundBytes: Math.min(livePages, upperPages) * PAGE_BYTES,
      staleSegments: 0,
    };
  }

  /** It leaves out the segments that only snapshots name, since just their own manifests list those. */
  get usage(): Usage {
    const own = this.ownSegments();
    const livePages = sum(own.map(({ live }) => live));
    const pinnedPages = sum(own.map(({ blob, pages, live }) => (this.pinned.has(blob) ? pages - live : 0)));
    return {
      livePages,
      liveBytes: livePages * PAGE_BYTES,
      snapshotBytes: pinnedPages * PAGE_BYTES,
      storedBytes: sum(own.map(({ pages }) => pages)) * PAGE_BYTES,
      segments: own.length,
      metadataBytes: extentsIn(this.tables) * EXTENT_BYTES,
    };
  }

  async fill(holes: readonly Extent[]): Promise<Extent[]> {
    const found: Extent[] = [];
    for (const table of this.tables) {
      const left: Extent[][] = [];
      for (const hole of holes) {
        const extents = await this.reader.within(table, hole.page, endOf(hole));
        for (const extent of extents) found.push(extent);
        left.push(holesIn(extents, hole.page, endOf(hole)));
      }
      holes = left.flat();
    }
    return found;
  }

  sealedAs(segment: number): Promise<Sealed | undefined> {
    return Promise.resolve(this.segments.get(segment));
  }

  inheritedKey(): Promise<undefined> {
    return Promise.resolve(undefined);
  }

  isEmpty(): Promise<boolean> {
    return Promise.resolve(this.tables.length === 0);
  }

  async checkpoint(snapshots: readonly SnapshotEntry[], steps: CheckpointSteps): Promise<void> {
    const { context, deviceState, liveSet } = this.parts;
    const isKept = ({ id }: SnapshotEntry) => snapshots.some((each) => each.id === id);
    const pinnedBefore = this.pinned;
    const pinned = this.snapshots.every(isKept) ? pinnedBefore : await this.pinsOf(snapshots);

    const emptied = [...this.emptied];
    const { extents, nextSegment } = steps.freeze();
    await this.addTable(extents, nextSegment, steps);
    await this.mergeSmall();

    for (const [number, { live }] of this.segments) if (live === 0) this.segments.delete(number);
    for (const number of emptied) for (const each of [this.segments, this.emptied]) each.delete(number);
    this.merged = false;
    const volume = { id: liveSet.volumeId, name: context.name, size: deviceState.wantedSizeBytes };
    const manifest = { volume, nextSegment, tables: this.tables, segments: this.segments, snapshots };
    const root = await steps.commit(await encodeManifest(manifest));

    // Only now may anything be freed. Nothing is awaited from here on, so no live list sees a part of this step.
    const blobs = [root, ...blobsOf(manifest)];
    // Stripes that `unpinSnapshots` let go during the checkpoint may be deleted already, and must not be listed again.
    if (this.pinned === pinnedBefore) this.pinned = pinned;
    if (snapshots.some(({ checkpoint }) => !checkpoint)) this.pinned = this.pinned.union(liveSet.stripesOf(blobs));
    this.snapshots = snapshots.map((each) => ({ checkpoint: root, ...each }));
    this.updateLiveSet(root, blobs);
  }

  /** Makes one of the merges that are too large for a checkpoint, if one is due. */
  async tidy(): Promise<boolean> {
    const { deviceState, stripeWriter, tuning } = this.parts;
    const upperPages = sum(this.tables.slice(0, -1).map(({ pages }) => pages));
    // An idle volume merges all its tables to find dead pages, if that writes at most a tenth of what it might free.
    const worthwhile = deviceState.isIdle && upperPages * PAGE_BYTES > 160 * extentsIn(this.tables);
    if (this.merging.length === 0 && !this.isMigrating)
      await this.merge(chooseMerge(tuning, this.tables, true, stripeWriter.isPoolFull || worthwhile));
    return false;
  }

  async unpinSnapshots(deletedIds: readonly SnapshotId[]): Promise<boolean> {
    const { liveSet, map } = this.parts;
    const { snapshots } = this;
    const pinned = await this.pinsOf(snapshots.filter(({ id }) => !deletedIds.includes(id)));
    // A checkpoint has committed meanwhile, so `pinned` may lack a new snapshot, and the pool has room after all.
    if (snapshots !== this.snapshots || map.index !== this) return false;
    for (const id of deletedIds) liveSet.unpinnedSnapshots.add(id);
    liveSet.drop(this.pinned.minus(pinned).minus(this.kept));
    this.pinned = pinned;
    return true;
  }

  /** Every list of format 1 is whole. */
  listEverything(): Promise<void> {
    return Promise.resolve();
  }

  candidates(wanted: Wanted): Promise<Victim[]> {
    const all = typeof wanted === 'object' ? [] : this.ownSegments();
    return Promise.resolve(all.filter(({ blob }) => !this.pinned.has(blob)));
  }

  /** Those that the volume wrote, and that the next checkpoint will keep. */
  private ownSegments(): Victim[] {
    const { volumeId } = this.parts.liveSet;
    return [...this.segments]
      .filter(([number, { blob, live }]) => !this.emptied.has(number) && live > 0 && blob.owner === volumeId)
      .map(([number, segment]) => ({ number, ...segment }));
  }

  /** Whether the blob is inherited or in a snapshot, so that rewriting it would free nothing. */
  isShared(blob: Blob): boolean {
    return blob.owner !== this.parts.liveSet.volumeId || this.pinned.has(blob);
  }

  beginRewrite(): Rewrite {
    const { map } = this.parts;
    const changed = map.startTracking();
    return {
      async liveIn(written) {
        const live: Extent[] = [];
        for (const each of written) {
          for (const extent of await map.resolve(each.page, endOf(each)))
            if (extent.address > 0 && extent.address - extent.page === each.address - each.page) live.push(extent);
        }
        return live;
      },
      install: (emptied, outputs, draft) => {
        // Nothing is awaited: a checkpoint that drops the emptied segments must have their pages' new places.
        for (const output of outputs) this.install(output, changed);
        for (const { number } of emptied) this.emptied.add(number);
        draft.length = 0;
        return Promise.resolve();
      },
      end: () => map.stopTracking(changed),
    };
  }

  /** Points the map at a rewritten segment, except for pages that were written while their old content was copied. */
  private install({ blob, pages, moves }: Rewritten, changed: ExtentMap): void {
    const { map, sealedSegments } = this.parts;
    const number = this.writeBuffer.nextSegment++;
    sealedSegments.set(number, { blob, pages });
    for (const { from, toPage } of moves) {
      const moved = { ...from, address: number * STRIDE_PAGES + toPage };
      for (const hole of holesIn(changed.within(moved.page, endOf(moved)), moved.page, endOf(moved)))
        map.set(clip(moved, hole.page, endOf(hole)));
    }
  }

  /** Stores the changes as a table, and waits for the segments that it names. */
  private async addTable(extents: readonly Extent[], nextSegment: number, steps: CheckpointSteps): Promise<void> {
    const { liveSet, sealedSegments } = this.parts;
    const draft = liveSet.openDraft();
    try {
      const writer = this.tableWriter(draft, this.tables.length === 0);
      await writer.add(extents);
      const delta = await writer.finish();
      await steps.awaitSegments();
      if (delta.extents > 0) this.tables = [delta, ...this.tables];
      steps.thaw();
      for (const [number, sealed] of sealedSegments) {
        assert(sealed.frameBytes === undefined, 'a volume of format 1 has only plain pages');
        if (number < nextSegment && sealedSegments.delete(number)) this.segments.set(number, { ...sealed, live: 0 });
      }
      for (const extent of extents) this.addLivePages(segmentOf(extent), extent.pageCount);
    } finally {
      liveSet.closeDraft(draft);
    }
  }

  private pinsOf(snapshots: readonly SnapshotEntry[]): Promise<StripeSet> {
    const { liveSet, context, blobs } = this.parts;
    const { volumeId, k } = liveSet;
    return pinsOf(
      { blobs, volumeId, k, log: context.system.log, keptWith: () => Promise.resolve(this.pinned) },
      snapshots.filter(({ id }) => !liveSet.unpinnedSnapshots.has(id)),
    );
  }

  /** Keeps the committed root, its `blobs`, and whatever has been sealed or merged since. The rest may be freed. */
  private updateLiveSet(root: Blob | undefined, blobs: readonly Blob[]): void {
    const { liveSet, sealedSegments } = this.parts;
    const sealed = [...sealedSegments.values()].map(({ blob }) => blob);
    this.kept = liveSet.stripesOf([...blobs, ...blobsOf(this), ...sealed, ...(root ? [root] : [])]);
    liveSet.commit(root);
    liveSet.keepOnly(this.kept.union(this.pinned));
  }

  /** A merge can wait, so a table that cannot be read does not stop the checkpoint. */
  private async mergeSmall(): Promise<void> {
    const { stripeWriter, tuning } = this.parts;
    // Only neighbours can be merged, so only the tables newer than a running merge's are free.
    const held = this.tables.findIndex((table) => this.merging.includes(table));
    const free = held < 0 ? this.tables : this.tables.slice(0, held);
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
    const { liveSet, tuning } = this.parts;
    assert(!tables.some((table) => this.merging.includes(table)), 'a table is in one merge at a time');
    this.merging = [...this.merging, ...tables];
    const draft = liveSet.openDraft();
    try {
      const writer = this.tableWriter(draft, tables.at(-1) === this.tables.at(-1));
      const hidden = await merge(this.reader.blobs, tables, writer, tuning.mergeStepExtents);
      this.replaceTables(tables, await writer.finish());
      for (const [number, pages] of hidden) this.addLivePages(number, -pages);
      this.merged = true;
    } finally {
      liveSet.closeDraft(draft);
      this.merging = this.merging.filter((each) => !tables.includes(each));
    }
  }

  /** Puts the result of a merge in the place of the tables that went into it. */
  private replaceTables(merged: readonly Table[], result: Table): void {
    const index = this.tables.indexOf(at(merged, 0));
    assert(
      index >= 0 && merged.every((table, offset) => this.tables[index + offset] === table),
      'only neighbouring tables are merged, or older pages would hide newer ones',
    );
    this.tables = this.tables.toSpliced(index, merged.length, ...(result.extents > 0 ? [result] : []));
    for (const table of merged) this.reader.forget(table);
  }

  private tableWriter(draft: Draft, isBottom: boolean): TableWriter {
    const { stripeWriter, tuning } = this.parts;
    return new TableWriter(this.reader, stripeWriter, draft, isBottom, tuning.partExtents);
  }

  /** Zeros have no segment, and hidden extents can still name one that compaction has emptied. */
  private addLivePages(number: number, pages: number): void {
    const segment = this.segments.get(number);
    if (segment) segment.live += pages;
  }
}
