// Compaction's view of a volume's metadata in format 2. A move serves the volume and all its snapshots at once.
import { PAGE_BYTES } from '../../codec/checksum.js';
import { at, sum } from '../../system/collections.js';
import { Fault } from '../../system/fault.js';
import type { Semaphore } from '../../system/limits.js';
import { STRIDE_PAGES } from '../map/extents.js';
import type { Rewrite, Stock, Victim } from '../map/volume-index.js';
import type { Parts } from '../parts.js';
import { isShort, storedBytesOf, type Sealed } from '../write/segment.js';
import type { WriteBuffer } from '../write/write-buffer.js';
import type { Segment, SegmentRow, Wanted } from './segment-table.js';
import type { StripeBlobs } from './stripe-blobs.js';
import type { VolumeMetadata } from './volume-metadata.js';

const TURN_WAIT_MS = 30_000;

export function segmentRowOf({ memory }: Parts, store: StripeBlobs, number: number, sealed: Sealed): Segment {
  const { blob, pages, compression, frameBytes } = sealed;
  return {
    number,
    name: store.nameOf(blob),
    pages,
    compression,
    frameBytes,
    isShort: isShort(sealed, memory.capacityBytes),
  };
}

export class PagedCompaction {
  /** Of the segments that have been emptied since the last checkpoint began. */
  emptiedBytes = 0;
  /** Whether a round has been installed since then. */
  hasMoved = false;

  constructor(
    private readonly parts: Parts,
    private readonly writeBuffer: WriteBuffer,
    private readonly metadata: VolumeMetadata,
    private readonly store: StripeBlobs,
    /** Checkpoints take their turns here too. */
    private readonly turns: Semaphore,
  ) {}

  get stock(): Stock {
    const { ownSegments, unfoundPages } = this.metadata;
    const { count, storedPages, neededPages, savedBytes, neededSavedBytes, lz4, zstd } = ownSegments;
    const liveBytes = neededPages * PAGE_BYTES - neededSavedBytes;
    return {
      liveBytes,
      garbageBytes: storedPages * PAGE_BYTES - savedBytes - liveBytes,
      unfoundBytes: liveBytes * Math.min(1, unfoundPages / Math.max(1, neededPages)),
      staleSegments: count - { none: count - lz4 - zstd, lz4, zstd }[this.parts.packer.compression],
    };
  }

  async candidates(wanted: Wanted, limit: number): Promise<Victim[]> {
    const rows = await this.metadata.segmentsToCompact(wanted, limit);
    return rows.map((row) => this.victimOf(row));
  }

  async movable(number: number): Promise<Victim | undefined> {
    const row = await this.metadata.segment(number);
    return row && !row.isShared ? this.victimOf(row) : undefined;
  }

  beginRewrite(patience: AbortSignal): Rewrite {
    const { metadata, store, parts } = this;
    return {
      // The recent changes are in the checkpoint that frees the segment, so the pages that they hide need no copy.
      liveIn: (written) => metadata.stillSeen(written, () => (parts.map.frozen ? undefined : parts.map.recent)),
      install: (emptied, outputs, draft) =>
        this.inTurn(async () => {
          const into = outputs.map((output) => segmentRowOf(parts, store, this.writeBuffer.nextSegment++, output));
          const moves = outputs.flatMap((output, index) =>
            output.moves.map(({ from, toPage }) => ({
              extent: from,
              address: at(into, index).number * STRIDE_PAGES + toPage,
            })),
          );
          store.patience = patience;
          const numbers = emptied.map(({ number }) => number);
          await metadata.relocate(numbers, moves, into).finally(() => (store.patience = undefined));
          draft.length = 0;
          this.emptiedBytes += sum(emptied.map(storedBytesOf));
          this.hasMoved ||= emptied.length + outputs.length > 0;
        }),
      end: () => undefined,
    };
  }

  private victimOf(row: SegmentRow): Victim {
    return { ...this.store.sealedOf(row), number: row.number, live: row.neededPages };
  }

  /** A checkpoint may wait for room for good, and other volumes must then get the node's turn to compact. */
  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      let isLate = false;
      const cancel = this.parts.context.system.clock.after(TURN_WAIT_MS, () => {
        isLate = true;
        reject(new Fault('Stopped', 'a checkpoint is in its way'));
      });
      void this.turns.run(async () => {
        cancel();
        if (!isLate) await work().then(resolve, reject);
      });
    });
  }
}
