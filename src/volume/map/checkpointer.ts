// Checkpoints: decides when one is due, hands the map's recent changes to the index, and commits the root that results.
// The journal is trimmed, and stripes are let go, only after that root is committed.
import { PAGE_BYTES } from '../../codec/checksum.js';
import type { Blob } from '../../crds/volume.js';
import { assert } from '../../system/assert.js';
import { sum } from '../../system/collections.js';
import { Semaphore } from '../../system/limits.js';
import { rootRecord } from '../journal/records.js';
import type { Parts } from '../parts.js';
import type { Draft } from '../space/live-set.js';
import type { WriteBuffer } from '../write/write-buffer.js';
import type { SnapshotEntry } from './manifest.js';
import type { CheckpointSteps } from './volume-index.js';

/** The share of `maxTailBytes` at which a checkpoint is due. */
const DUE_TAIL = 0.4;
/** Only a checkpoint frees what compaction has emptied, but less than this is not worth one. */
const LEAST_EMPTIED_BYTES = 16 << 20;

/** What a checkpoint covers. */
interface Covered {
  readonly startMs: number;
  readonly extents: number;
  readonly nextSegment: number;
  readonly tailStartIndex: number;
}

export class Checkpointer {
  private dirtySinceMs?: number;
  private committedAtMs = -Infinity;
  private readonly oneAtATime = new Semaphore(1);

  constructor(
    private readonly parts: Parts,
    private readonly writeBuffer: WriteBuffer,
    /** Only the segments below this number are in the index. */
    private indexedBelow: number,
  ) {}

  /** The manifest of the last committed checkpoint. */
  get root(): Blob | undefined {
    return this.parts.liveSet.root;
  }

  /** The snapshots that the committed root lists. */
  get snapshots(): readonly SnapshotEntry[] {
    return this.parts.map.index.snapshots;
  }

  get isDirty(): boolean {
    const { map } = this.parts;
    // A flush during the last checkpoint can have left a long journal with no change to the map.
    return map.recent.size > 0 || !!map.frozen || map.index.hasChanges || this.isTailLong;
  }

  private get isTailLong(): boolean {
    return this.parts.journal.bytes >= DUE_TAIL * this.parts.tuning.maxTailBytes;
  }

  /** Whether all that has changed is in one open segment, and is too little to be worth stripes of its own. */
  get isTrickle(): boolean {
    const { map, tuning } = this.parts;
    const { writeBuffer } = this;
    const isOneSegment = writeBuffer.nextSegment <= this.indexedBelow + Number(writeBuffer.hasOpenSegment);
    const isSmall = map.recentPages * PAGE_BYTES < tuning.trickleBytes;
    return isOneSegment && isSmall && !map.index.hasChanges && !map.frozen;
  }

  /** An upper bound, which is exact once every overwritten page has been found. */
  get usedBytes(): number {
    const { map, sealedSegments } = this.parts;
    return (map.index.usedPages + sum([...sealedSegments.values()].map(({ pages }) => pages))) * PAGE_BYTES;
  }

  get isDue(): boolean {
    const { context, deviceState, map, scattered, stripeWriter, tuning } = this.parts;
    if (!this.isDirty) return false;
    const now = context.system.clock.now();
    // A release makes its own checkpoints, and would have to wait for one that is stuck behind a merge.
    const isQuiet = deviceState.isIdle && !deviceState.closing && !scattered.isBeingScanned;
    return (
      now - (this.dirtySinceMs ??= now) >= (this.isTrickle ? tuning.trickleMs : tuning.checkpointAfterMs) ||
      map.recent.size >= tuning.maxRecentExtents / 2 ||
      this.isTailLong ||
      map.index.hasManyChanges ||
      map.recentPages >= Math.min(262_144, Math.max(16_384, map.index.mappedPages / 16)) ||
      map.index.emptiedBytes >= Math.max(LEAST_EMPTIED_BYTES, (map.index.mappedPages * PAGE_BYTES) / 32) ||
      (stripeWriter.isPoolFull && now - this.committedAtMs >= 500) ||
      (isQuiet && (map.recentPages >= 256 || map.index.hasChanges))
    );
  }

  /** Covers every write so far. A snapshot that `edit` adds without a checkpoint of its own gets this checkpoint. */
  checkpoint(edit?: (snapshots: readonly SnapshotEntry[]) => readonly SnapshotEntry[]): Promise<void> {
    const { context, deviceState, liveSet, map } = this.parts;
    deviceState.stir();
    return this.oneAtATime.run(async () => {
      const snapshots = (edit?.(this.snapshots) ?? this.snapshots).filter(
        ({ id }) => !liveSet.unpinnedSnapshots.has(id),
      );
      const draft = liveSet.openDraft();
      const progress: { covered?: Covered } = {};
      const writing = map.index.checkpoint(snapshots, this.stepsOf(draft, progress));
      // A checkpoint cannot be begun again once the map is frozen, so a failure then ends the run.
      writing.catch(() => progress.covered && context.background(writing));
      await writing.finally(() => liveSet.closeDraft(draft));
      assert(progress.covered, 'a checkpoint covers the recent changes');
      this.finish(progress.covered);
    });
  }

  /** Waits for a checkpoint that is under way, and lets no other begin until `work` ends. */
  exclusively<T>(work: () => Promise<T>): Promise<T> {
    return this.oneAtATime.run(work);
  }

  private stepsOf(draft: Draft, progress: { covered?: Covered }): CheckpointSteps {
    const { context, map, journal, stripeWriter } = this.parts;
    let nextSegment = this.indexedBelow;
    return {
      freeze: () => {
        context.signal.throwIfAborted();
        // Nothing is awaited here, so all of these are of one moment.
        this.writeBuffer.sealOpenSegment();
        ({ nextSegment } = this.writeBuffer);
        assert(nextSegment >= this.indexedBelow, 'a checkpoint covers all that the last one did');
        const extents = map.freeze().all();
        const startMs = context.system.clock.now();
        progress.covered = { startMs, extents: extents.length, nextSegment, tailStartIndex: journal.next };
        this.dirtySinceMs = undefined;
        context.changes.notify();
        return { extents, nextSegment };
      },
      awaitSegments: () => this.writeBuffer.sealedBelow(nextSegment),
      thaw: () => {
        [map.frozen, this.indexedBelow] = [undefined, nextSegment];
      },
      commit: async (manifest) => {
        const root = await stripeWriter.write(draft, manifest);
        journal.append(rootRecord(root));
        await journal.commit();
        return root;
      },
    };
  }

  private finish({ startMs, extents, tailStartIndex }: Covered): void {
    const { context, journal, liveSet } = this.parts;
    const { clock, log } = context.system;
    for (const id of liveSet.unpinnedSnapshots)
      if (!this.snapshots.some((each) => each.id === id)) liveSet.unpinnedSnapshots.delete(id);
    this.committedAtMs = clock.now();
    journal.trim(tailStartIndex);
    const durationMs = this.committedAtMs - startMs;
    const fields = { extents, manifestBytes: this.root?.bytes, durationMs: Math.round(durationMs) };
    log.debug(fields, 'a checkpoint was committed');
    context.meter?.checkpointed(context.name, durationMs);
  }
}
