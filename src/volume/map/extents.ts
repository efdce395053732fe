// Extents: ranges of a volume's pages, and where their data is. The journal, the segments and the map all store these.
import { assert } from '../../system/assert.js';
import { at, firstWhere } from '../../system/collections.js';

export interface Extent {
  /** Its first page in the volume. */
  readonly page: number;
  readonly pageCount: number;
  /** The segment's number times STRIDE_PAGES, plus the page within the segment. 0 means pages of zeros. */
  readonly address: number;
}

/** More than the pages of any segment, so that no extent runs on from one into the next. */
export const STRIDE_PAGES = 16_384;
export const EXTENT_BYTES = 16;
export const MAX_COUNT = 2 ** 32 - 1;

export const endOf = ({ page, pageCount }: Extent): number => page + pageCount;
export const segmentOf = ({ address }: Extent): number => Math.floor(address / STRIDE_PAGES);

/** Adds each extent's pages to its segment's count. */
export function countPages(extents: readonly Extent[], bySegment = new Map<number, number>()): Map<number, number> {
  for (const extent of extents) {
    const segment = segmentOf(extent);
    bySegment.set(segment, (bySegment.get(segment) ?? 0) + extent.pageCount);
  }
  return bySegment;
}

export function clip(extent: Extent, startPage: number, endPage: number): Extent {
  if (startPage <= extent.page && endPage >= endOf(extent)) return extent;
  const page = Math.max(startPage, extent.page);
  return {
    page,
    pageCount: Math.min(endPage, endOf(extent)) - page,
    address: extent.address && extent.address + page - extent.page,
  };
}

/** The two as one, if the second carries on from the first. */
export function joined(first: Extent | undefined, second: Extent): Extent | undefined {
  if (!first || endOf(first) !== second.page || first.pageCount + second.pageCount > MAX_COUNT) return undefined;
  const carriesOn = second.address === (first.address && first.address + first.pageCount);
  return carriesOn
    ? { page: first.page, pageCount: first.pageCount + second.pageCount, address: first.address }
    : undefined;
}

export function writeExtent(into: Buffer, index: number, { page, pageCount, address }: Extent): void {
  into.writeUIntLE(page, index * EXTENT_BYTES, 6);
  into.writeUIntLE(address, index * EXTENT_BYTES + 6, 6);
  into.writeUInt32LE(pageCount, index * EXTENT_BYTES + 12);
}

export function readExtent(from: Buffer, index: number): Extent {
  const offsetBytes = index * EXTENT_BYTES;
  return {
    page: from.readUIntLE(offsetBytes, 6),
    pageCount: from.readUInt32LE(offsetBytes + 12),
    address: from.readUIntLE(offsetBytes + 6, 6),
  };
}

export function encodeExtents(extents: readonly Extent[]): Buffer {
  const bytes = Buffer.allocUnsafe(extents.length * EXTENT_BYTES);
  extents.forEach((extent, index) => writeExtent(bytes, index, extent));
  return bytes;
}

export function decodeExtents(bytes: Buffer): Extent[] {
  return Array.from({ length: bytes.length / EXTENT_BYTES }, (_, index) => readExtent(bytes, index));
}

/** The parts of a range that these extents, in order and inside it, leave uncovered. */
export function holesIn(extents: readonly Extent[], startPage: number, endPage: number): Extent[] {
  const holes: Extent[] = [];
  for (const extent of extents) {
    if (extent.page > startPage) holes.push({ page: startPage, pageCount: extent.page - startPage, address: 0 });
    startPage = endOf(extent);
  }
  if (endPage > startPage) holes.push({ page: startPage, pageCount: endPage - startPage, address: 0 });
  return holes;
}

const CHUNK_EXTENTS = 256;

/** Extents in order, in memory. A new one hides what it overlaps. */
export class ExtentMap {
  size = 0;
  /** No chunk is empty. With chunks, an insertion shifts only a few hundred extents. */
  private readonly chunks: Extent[][] = [];

  set(extent: Extent): void {
    const [startPage, endPage] = [extent.page, endOf(extent)];
    const { chunks } = this;
    if (chunks.length === 0) {
      this.size = chunks.push([extent]);
      return;
    }
    const first = Math.min(chunks.length - 1, this.chunkAt(startPage));
    const chunk = at(chunks, first);
    // All the extents that the new one overlaps are brought into one chunk.
    while ((chunks[first + 1]?.[0]?.page ?? endPage) < endPage) chunk.push(...at(chunks.splice(first + 1, 1), 0));
    const from = firstWhere(chunk.length, (index) => endOf(at(chunk, index)) > startPage);
    const to = firstWhere(chunk.length, (index) => at(chunk, index).page >= endPage);
    const pieces = [extent];
    if (from < to) {
      const [head, tail] = [at(chunk, from), at(chunk, to - 1)];
      if (head.page < startPage) pieces.unshift(clip(head, 0, startPage));
      if (endOf(tail) > endPage) pieces.push(clip(tail, endPage, Infinity));
    }
    chunk.splice(from, to - from, ...pieces);
    const [before, after] = [chunk[from - 1], chunk[from + pieces.length] ?? chunks[first + 1]?.[0]];
    assert(
      (!before || endOf(before) <= at(pieces, 0).page) &&
        (!after || after.page >= endOf(at(pieces, pieces.length - 1))),
      "the map's extents are in order, and do not overlap",
    );
    this.size += pieces.length - (to - from);
    while (chunk.length > 2 * CHUNK_EXTENTS) chunks.splice(first + 1, 0, chunk.splice(-CHUNK_EXTENTS));
  }

  /** The extents in the range, clipped to it. */
  within(startPage: number, endPage: number): Extent[] {
    const found: Extent[] = [];
    for (let index = this.chunkAt(startPage); index < this.chunks.length; index++) {
      const chunk = at(this.chunks, index);
      for (let i = firstWhere(chunk.length, (each) => endOf(at(chunk, each)) > startPage); i < chunk.length; i++) {
        if (at(chunk, i).page >= endPage) return found;
        found.push(clip(at(chunk, i), startPage, endPage));
      }
    }
    return found;
  }

  all(): Extent[] {
    return this.chunks.flat();
  }

  /** The first chunk that reaches past the page. */
  private chunkAt(page: number): number {
    return firstWhere(this.chunks.length, (index) => {
      const chunk = at(this.chunks, index);
      return endOf(at(chunk, chunk.length - 1)) > page;
    });
  }
}
