// This folder turns pages into what is stored of them. A page is compressed and then encrypted on its own, into a frame.
// Segments, local files, the journal and stripes all hold frames, so only reads and writes need the volume's key.
// docs/compression.md has the format.
//
// This file is frames side by side. A page that is neither compressed nor encrypted is its own frame, and is called plain.
import { PAGE_BYTES } from '../../codec/checksum.js';
import { STRIDE_PAGES } from '../map/extents.js';

export interface Frames {
  readonly bytes: Buffer;
  /** A byte for each frame, which gives its length. */
  readonly sizes: Uint8Array;
}

/** The same, where their bytes are in several pieces. A frame may go on from one piece into the next. */
export interface ScatteredFrames {
  readonly pieces: readonly Buffer[];
  readonly sizes: Uint8Array;
}

/** Lower sizes count units of 16 bytes. The one above is a whole page with its nonce and tag. */
export const PLAIN = 254;
export const LARGEST_FRAME_BYTES = PAGE_BYTES + 32;

export const frameBytesOf = (size: number): number =>
  size < PLAIN ? 16 * size : size === PLAIN ? PAGE_BYTES : LARGEST_FRAME_BYTES;

export function totalBytesOf(sizes: Uint8Array): number {
  let bytes = 0;
  for (const size of sizes) bytes += frameBytesOf(size);
  return bytes;
}

export function arePlain(sizes: Uint8Array): boolean {
  for (const size of sizes) if (size !== PLAIN) return false;
  return true;
}

const ALL_PLAIN = new Uint8Array(STRIDE_PAGES).fill(PLAIN);

/** For up to a segment's pages. The result is shared, and must not be changed. */
export const plainSizes = (pages: number): Uint8Array => ALL_PLAIN.subarray(0, pages);

export const plainFrames = (pages: Buffer): Frames => ({ bytes: pages, sizes: plainSizes(pages.length / PAGE_BYTES) });

export function withoutFirst({ bytes, sizes }: Frames, count: number): Frames {
  return { bytes: bytes.subarray(totalBytesOf(sizes.subarray(0, count))), sizes: sizes.subarray(count) };
}
