// Compaction's view of a volume's metadata in format 2. A move serves the volume and all its snapshots at once.
import { PAGE_BYTES } from '../../codec/checksum.js';
import { at } from '../../system/collections.js';
import { Fault } from '../../system/fault.js';
import type { Semaphore } from '../../system/limits.js';
import { STRIDE_PAGES } from '../map/extents.js';
import type { Rewrite, Stock } from '../map/volume-index.js';
import type { Parts } from '../parts.js';
import type { Sealed } from '../write/segment.js';
import type { WriteBuffer } from '../write/write-buffer.js';
import type { Segment } from './segment-table.js';
import type { StripeBlobs } from './stripe-blobs.js';
import type { VolumeMetadata } from './volume-metadata.js';

/** How many of the emptiest segments, and of the shortest, one round chooses from. */
const CANDIDATES = 64;
const TURN_WAIT_MS = 30_000;

export function segmentRowOf({ memory }: Parts, store: StripeBlobs, number: number, { blob, pages }: Sealed): Segment {
  return { number, name: store.nameOf(blob), pages, isShort: pages * PAGE_BYTES < memory.capacityBytes / 4 };
}

export class PagedCompaction {
  /** Whether segments have been emptied since the last checkpoint began. */
  hasEmptied = false;

  constructor(
    private readonly parts: Parts,
    private readonly writeBuffer: WriteBuffer,
    private readonly metadata: VolumeMetadata,
    private readonly store: StripeBlobs,
    /** Checkpoints take their turns here too. */
    private readonly turns: Semaphore,
  ) {}

  async takeStock(skipped: number): Promise<Stock> {
    const { metadata, store } = this;
    const rows = await metadata.segmentsToCompact(CANDIDATES + skipped);
    const { count, storedPages, neededPages } = metadata.ownSegments;
    return {
      // Each block has a page of header, and on average half a page of padding.
      storedPages: storedPages + 1.5 * this.parts.liveSet.k * count,
      livePages: neededPages,
      candidates: rows.map(({ number, name, pages, neededPages: live }) => ({
        number,
        blob: store.blobOf(name),
        pages,
        live,
      })),
    };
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
          this.hasEmptied ||= emptied.length > 0;
        }),
      end: () => undefined,
    };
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
