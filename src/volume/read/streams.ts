// Notices reads that go on from where an earlier one ended, and the ranges that such a scan finds scattered.
import { PAGE_BYTES } from '../../codec/checksum.js';
import { segmentOf, type Extent } from '../map/extents.js';
import type { Parts } from '../parts.js';

const STREAMS = 8;
/** Pieces of one segment that lie this close together are fetched as one. */
const GAP_PAGES = 8;

/** A segment that compresses well may have pages up to the last address before the next one's. */
export const isCloseAfter = (extent: Extent, before: Extent): boolean =>
  extent.address <= before.address + before.pageCount + GAP_PAGES && segmentOf(extent) === segmentOf(before);

/** How many fetches it would take to read these stored extents at once. */
export const runsIn = (extents: readonly Extent[]): number =>
  extents
    .toSorted((a, b) => a.address - b.address)
    .filter((extent, index, all) => index === 0 || !isCloseAfter(extent, all[index - 1] ?? extent)).length;

/** A window that takes more is scattered. Where segments are small, even one that is in order spans many. */
export function mostRunsOf({ memory, tuning: { scatter } }: Parts): number {
  return Math.max(scatter.runs, 1 + Math.ceil(scatter.pages / Math.max(1, memory.capacityBytes / PAGE_BYTES - 1)));
}

export interface Stream {
  /** Of the part that has not been judged yet. */
  startPage: number;
  endPage: number;
  /** Two reads may follow each other by chance, so it takes three to make a scan. */
  reads: number;
  /** That part's extents in the volume's own sealed segments. */
  readonly fetched: Extent[];
}

export class ReadStreams {
  private readonly streams: Stream[] = [];
  private begun = 0;

  constructor(private readonly parts: Parts) {}

  /** The stream that this read goes on with, or a new one. */
  follow(startPage: number, endPage: number): Stream {
    const known = this.streams.find((stream) => stream.endPage === startPage);
    if (known) return Object.assign(known, { endPage, reads: known.reads + 1 });
    return (this.streams[this.begun++ % STREAMS] = { startPage, endPage, reads: 1, fetched: [] });
  }

  /** Call it once a read that ends at this page has added what it fetches to the stream. */
  judge(stream: Stream, endPage: number): void {
    const { deviceState, scattered, tuning } = this.parts;
    const windows = (endPage - stream.startPage) / tuning.scatter.pages;
    if (windows < 1) return;
    if (runsIn(stream.fetched) > mostRunsOf(this.parts) * windows) {
      scattered.add(stream.startPage, endPage);
      deviceState.stir();
    }
    [stream.startPage, stream.fetched.length] = [endPage, 0];
  }
}
