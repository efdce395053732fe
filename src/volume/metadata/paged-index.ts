// A volume's index in format 2. It joins volume-metadata.ts to the engine: to its stripes, its journal and its live list.
//
// The live list is never held whole. It changes by what is stored and what the metadata releases, and each manifest has
// the change that a successor must send.
import { PAGE_BYTES } from '../../codec/checksum.js';
import type { Blob } from '../../crds/volume.js';
import type { Agents } from '../../pool/agents.js';
import { composed, NO_CHANGE, type StripeChange } from '../../protocol/list-changes.js';
import { StripeSet } from '../../protocol/stripe-set.js';
import { must, sum } from '../../system/collections.js';
import type { SnapshotId } from '../../system/ids.js';
import { Semaphore } from '../../system/limits.js';
import type { WrappedKey } from '../frames/keys.js';
import { sweptRecord } from '../journal/records.js';
import { endOf, type Extent } from '../map/extents.js';
import type { SnapshotEntry } from '../map/manifest.js';
import type { CheckpointSteps, Found, Rewrite, Stock, Usage, Victim, VolumeIndex } from '../map/volume-index.js';
import type { Parts } from '../parts.js';
import { retrying } from '../read/retrying.js';
import { pinsOf } from '../space/pins.js';
import type { Sealed } from '../write/segment.js';
import type { WriteBuffer } from '../write/write-buffer.js';
import { EARLIER_SNAPSHOTS, type EarlierSnapshots } from './earlier-snapshots.js';
import { encodePagedManifest, type MetadataState } from './manifest.js';
import { fillThrough, type Origin } from './origin.js';
import { PagedCompaction, segmentRowOf } from './paged-compaction.js';
import type { Wanted } from './segment-table.js';
import { decodeLabel, encodeLabel, isGeneration } from './snapshot-labels.js';
import { MAX_SNAPSHOTS } from './snapshot-table.js';
import { StoredVolume } from './stored-volume.js';
import type { StripeBlobs } from './stripe-blobs.js';
import { sweep, SWEPT, type Swept } from './sweep.js';
import type { Effort, VolumeMetadata } from './volume-metadata.js';

/** With so many released blobs a checkpoint is due, which bounds the memory and the manifest that they take. */
const MANY_RELEASED = 4096;

export interface PagedStart {
  readonly agents: Agents;
  readonly store: StripeBlobs;
  readonly metadata: VolumeMetadata;
  readonly snapshots: readonly SnapshotEntry[];
  readonly earlier: EarlierSnapshots & { readonly blob?: Blob };
  readonly origin?: Origin;
  readonly beingFreed?: readonly SnapshotId[];
  /** From the journal. */
  readonly swept?: readonly Swept[];
  /** After a migration: what only the last checkpoint of format 1, and its snapshots, need. */
  readonly superseded?: StripeSet;
}

export class PagedIndex implements VolumeIndex {
  readonly maxSnapshots = MAX_SNAPSHOTS;
  snapshots: readonly SnapshotEntry[];
  snapshotsBeingFreed: readonly SnapshotId[];
  private readonly metadata: VolumeMetadata;
  private readonly store: StripeBlobs;
  private readonly compaction: PagedCompaction;
  /** Every change to the metadata, and what must be seen with it, takes its turn. */
  private readonly turns = new Semaphore(1);
  private earlier: PagedStart['earlier'];
  private superseded?: StripeSet;
  /** Sweeps that the committed root does not have. */
  private swept: readonly Swept[];
  private isTidied = false;

  constructor(
    private readonly parts: Parts,
    writeBuffer: WriteBuffer,
    private readonly start: PagedStart,
  ) {
    ({ metadata: this.metadata, store: this.store, snapshots: this.snapshots, earlier: this.earlier } = start);
    [this.snapshotsBeingFreed, this.swept, this.superseded] = [start.beingFreed ?? [], [], start.superseded];
    this.compaction = new PagedCompaction(parts, writeBuffer, this.metadata, this.store, this.turns);
    for (const each of start.swept ?? []) this.noteSwept(each);
  }

  get mappedPages(): number {
    return this.metadata.livePages;
  }

  get usedPages(): number {
    return this.metadata.livePages + (this.start.origin?.usedPages ?? 0);
  }

  get hasChanges(): boolean {
    return this.isTidied || this.compaction.hasMoved || this.swept.length > 0 || this.superseded !== undefined;
  }

  get hasManyChanges(): boolean {
    return this.metadata.released.length >= MANY_RELEASED;
  }

  get emptiedBytes(): number {
    return this.compaction.emptiedBytes;
  }

  /** Until its first checkpoint, a migration can still be undone by a crash. */
  get takesFrames(): boolean {
    return this.superseded === undefined;
  }

  get stock(): Stock {
    return this.compaction.stock;
  }

  get usage(): Usage {
    const { ownSegments: own, sharedSegments: shared, livePages, usage, recordBytes } = this.metadata;
    const neededPages = own.neededPages + shared.neededPages;
    const pageBytes = PAGE_BYTES - (own.neededSavedBytes + shared.neededSavedBytes) / Math.max(1, neededPages);
    return {
      livePages,
      liveBytes: livePages * pageBytes,
      snapshotBytes: Math.min(usage.snapshotPages, neededPages) * pageBytes,
      storedBytes: usage.storedPages * PAGE_BYTES - own.savedBytes - shared.savedBytes,
      segments: own.count + shared.count,
      metadataBytes: recordBytes,
    };
  }

  async inheritedKey(): Promise<WrappedKey | undefined> {
    return this.start.origin?.key();
  }

  fill(holes: readonly Extent[]): Promise<Found[]> {
    return fillThrough({ metadata: this.metadata }, this.start.origin, holes);
  }

  fillCached(holes: readonly Extent[]): Found[] | undefined {
    const found: Found[] = [];
    if (!holes.every((hole) => this.metadata.resolveCached(hole.page, endOf(hole), found))) return undefined;
    return this.start.origin && pagesOf(found) < pagesOf(holes) ? undefined : found;
  }

  async sealedAs(segment: number): Promise<Sealed | undefined> {
    const row = await this.metadata.segment(segment);
    return row && this.store.sealedOf(row);
  }

  async isEmpty(): Promise<boolean> {
    return !(await this.metadata.hasData()) && (this.start.origin?.isEmpty() ?? true);
  }

  checkpoint(snapshots: readonly SnapshotEntry[], steps: CheckpointSteps): Promise<void> {
    return this.turns.run(async () => {
      this.store.purpose = 'checkpoint';
      await this.write(snapshots, steps).finally(() => (this.store.purpose = 'merge'));
    });
  }

  tidy(): Promise<boolean> {
    const { deviceState, scattered, stripeWriter } = this.parts;
    return this.turns.run(async () => {
      this.parts.context.signal.throwIfAborted();
      if (this.hasManyChanges) return true;
      // Each round of compaction would have the whole map merged again, so that waits for the last.
      const whenIdle = deviceState.isAtRest && !deviceState.isCompacting ? 'restful' : 'leisurely';
      const isQuiet = (deviceState.isIdle && !scattered.isBeingScanned) || deviceState.closing;
      const effort: Effort = stripeWriter.isPoolFull ? 'thorough' : isQuiet ? whenIdle : 'routine';
      const didWork = await this.metadata.tidy(effort);
      this.isTidied ||= didWork || this.snapshotsBeingFreed.length > 0;
      if (!didWork) this.snapshotsBeingFreed = [];
      return didWork;
    });
  }

  async unpinSnapshots(deletedIds: readonly SnapshotId[]): Promise<boolean> {
    const { journal, liveSet } = this.parts;
    const { earlier } = this;
    const staying = this.snapshots.filter(({ id }) => !deletedIds.includes(id) && !liveSet.unpinnedSnapshots.has(id));
    const { root, volumeId } = liveSet;
    const stored = root?.owner === volumeId ? await StoredVolume.open(this.start.agents, root) : undefined;
    if (!stored) return false;
    const terms = { deletedIds, generations: generationsOf(staying), pinnedBefore: earlier.pinned };
    const swept = await sweep(stored, { ...terms, pinned: await this.pinsOf(earlier, staying) });
    journal.append(sweptRecord(SWEPT.encode(swept)));
    // From here on a checkpoint that trims the record has the sweep, though nothing is dropped until it is committed.
    this.swept = [...this.swept, swept];
    await journal.commit();
    this.noteSwept(swept);
    return true;
  }

  listEverything(): Promise<void> {
    const { liveSet } = this.parts;
    // A turn keeps the root from changing. Stripes that are stored meanwhile are among the unacknowledged.
    return this.turns.run(async () => {
      if (liveSet.unacknowledged.since === undefined) return;
      let stripes = liveSet.stripesOf([liveSet.root, this.earlier.blob].filter((blob) => !!blob));
      for await (const names of this.metadata.allBlobs()) stripes = stripes.union(this.stripesNamed(names));
      const sets = [this.stripesNamed(this.metadata.released), this.superseded ?? StripeSet.EMPTY, this.earlier.pinned];
      sets.push(liveSet.drafted, this.sealedStripes());
      const all = sets.reduce((one, other) => one.union(other), stripes);
      liveSet.goOnFrom({ ...NO_CHANGE, added: this.swept.reduce((left, each) => left.minus(each.stripes), all) });
    });
  }

  candidates(wanted: Wanted, limit: number): Promise<Victim[]> {
    return this.compaction.candidates(wanted, limit);
  }

  readonly movable = (segment: number): Promise<Victim | undefined> => this.compaction.movable(segment);

  beginRewrite(patience: AbortSignal): Rewrite {
    return this.compaction.beginRewrite(patience);
  }

  private async write(snapshots: readonly SnapshotEntry[], steps: CheckpointSteps): Promise<void> {
    const { metadata, store, parts } = this;
    const { context, liveSet, sealedSegments } = parts;
    const keptIds = new Set(snapshots.map(({ id }) => id));
    const isKept = ({ id }: SnapshotEntry) => keptIds.has(id);
    const deleted = this.snapshots.filter((each) => !isKept(each));
    const staying = this.earlier.snapshots.filter(isKept);
    const earlier: PagedStart['earlier'] =
      staying.length < this.earlier.snapshots.length
        ? { snapshots: staying, pinned: await this.pinsOf(this.earlier, staying) }
        : this.earlier;

    const { swept } = this;
    const { extents, nextSegment } = steps.freeze();
    [this.isTidied, this.compaction.hasMoved, this.compaction.emptiedBytes] = [false, false, 0];
    const persist = <T>(step: () => Promise<T>) => retrying(context, 'a checkpoint', step);
    for (const generation of generationsOf(deleted)) await persist(() => metadata.deleteSnapshot(generation));
    for (const { segments } of swept) await persist(() => metadata.dropSegments(segments));
    const unpinned = await persist(() => this.unshare(this.earlier.pinned.minus(earlier.pinned)));
    await steps.awaitSegments();

    const sealed = [...sealedSegments].filter(([number]) => number < nextSegment);
    const added = snapshots.find(({ checkpoint }) => !checkpoint);
    const usedPages = this.usedPages + sealed.reduce((pages, [, each]) => pages + each.pages, 0);
    const label = added && encodeLabel(added, liveSet.run, usedPages, !!parts.packer.encryption);
    const segments = sealed.map((each) => segmentRowOf(parts, store, ...each));
    const { state, released } = await metadata.checkpoint({ extents, segments, label }, persist);
    steps.thaw();
    for (const [number] of sealed) sealedSegments.delete(number);
    const taken = label && decodeLabel(liveSet.volumeId, state.generation - 1, label).snapshot;
    const beingFreed = [...this.snapshotsBeingFreed, ...deleted.map(({ id }) => id)];

    const stored = { ...earlier, blob: earlier.blob ?? (await this.storeEarlier(earlier)) };
    const replaced = [liveSet.root, stored.blob === this.earlier.blob ? undefined : this.earlier.blob];
    const dropped = [unpinned, this.superseded ?? StripeSet.EMPTY, this.stripesNamed(released)]
      .reduce((one, other) => one.union(other), liveSet.stripesOf(replaced.filter((blob) => !!blob)))
      .minus(stored.pinned);
    const root = await steps.commit(this.manifestOf(state, nextSegment, stored.blob, beingFreed, dropped));

    // Only now may anything be freed. Nothing is awaited from here on, so no live list sees a part of this step.
    liveSet.commit(root);
    liveSet.drop(dropped);
    this.snapshots = snapshots.map((each) => (each === added ? must(taken) : each));
    [this.earlier, this.superseded, this.snapshotsBeingFreed] = [stored, undefined, beingFreed];
    this.swept = this.swept.slice(swept.length);
  }

  private manifestOf(
    metadata: MetadataState,
    nextSegment: number,
    earlierSnapshots: Blob | undefined,
    beingFreed: SnapshotId[],
    dropped: StripeSet,
  ): Buffer {
    const { context, deviceState, liveSet, packer } = this.parts;
    // A successor keeps those of the later stripes that the journal names, and no others.
    const unnamed = this.swept.reduce((all, { stripes }) => all.union(stripes), liveSet.unfinished);
    const cleared: StripeChange = {
      ...NO_CHANGE,
      dropped: dropped.union(unnamed).union(this.sealedStripes()),
      droppedFrom: { run: liveSet.run, seq: liveSet.nextSeq },
    };
    return encodePagedManifest({
      volume: { id: liveSet.volumeId, name: context.name, size: deviceState.wantedSizeBytes },
      nextSegment,
      metadata,
      compression: packer.wanted,
      encryption: packer.encryption,
      origin: this.start.origin?.checkpoint,
      earlierSnapshots,
      beingFreed,
      list: composed(liveSet.unacknowledged, cleared),
    });
  }

  private async storeEarlier({ snapshots, pinned }: EarlierSnapshots): Promise<Blob | undefined> {
    if (snapshots.length === 0) return undefined;
    return this.parts.stripeWriter.write(undefined, EARLIER_SNAPSHOTS.encode({ snapshots, pinned }));
  }

  /** Lets compaction have the segments among these stripes, and returns the rest. It reads every segment's row. */
  private async unshare(stripes: StripeSet): Promise<StripeSet> {
    const { metadata, store } = this;
    let rest = stripes;
    for await (const rows of stripes.isEmpty ? [] : metadata.allSegments()) {
      const own = rows.filter(({ name }) => {
        const blob = store.blobOf(name);
        return blob.owner === this.parts.liveSet.volumeId && stripes.has(blob);
      });
      await metadata.unshare(own);
      rest = rest.minus(this.stripesNamed(own.map(({ name }) => name)));
    }
    return rest;
  }

  private noteSwept(swept: Swept): void {
    const { liveSet } = this.parts;
    if (!this.swept.includes(swept)) this.swept = [...this.swept, swept];
    for (const id of swept.snapshots) liveSet.unpinnedSnapshots.add(id);
    liveSet.drop(swept.stripes);
  }

  private pinsOf(earlier: EarlierSnapshots, staying: readonly SnapshotEntry[]): Promise<StripeSet> {
    const { blobs, context, liveSet } = this.parts;
    const own = earlier.snapshots.filter(({ id }) => staying.some((each) => each.id === id));
    if (own.length === earlier.snapshots.length) return Promise.resolve(earlier.pinned);
    const { volumeId, k } = liveSet;
    return pinsOf(
      { blobs, volumeId, k, log: context.system.log, keptWith: () => Promise.resolve(earlier.pinned) },
      own,
    );
  }

  private sealedStripes(): StripeSet {
    const { liveSet, sealedSegments } = this.parts;
    return liveSet.stripesOf([...sealedSegments.values()].map(({ blob }) => blob));
  }

  private stripesNamed(names: readonly string[]): StripeSet {
    return this.parts.liveSet.stripesOf(names.map(this.store.blobOf));
  }
}

const pagesOf = (extents: readonly Extent[]) => sum(extents.map(({ pageCount }) => pageCount));

const generationsOf = (snapshots: readonly SnapshotEntry[]): number[] =>
  snapshots.flatMap(({ checkpoint }) => (checkpoint && isGeneration(checkpoint) ? checkpoint.seq : []));
