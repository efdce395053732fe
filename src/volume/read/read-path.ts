// The read path, which only Device and the write path's partial-page writes call. A read goes:
//
//   1. PageMap.resolve        which segment holds each page           map/page-map.ts
//   2. WriteBuffer.inMemory   pages that are still in memory          write/write-buffer.ts
//   3. ReadAhead.read         the rest, and more if it is sequential  read-ahead.ts
//   4. BlobReader.readParts   from a blob to its stripes              blob-reader.ts
//   5. StripeReader.read      which agents to ask, and rebuilding     pool/stripes/read.ts
//   6. Unpacking.run          from frames to pages                    frames/unpacking.ts
//
// A read returns the right bytes or an error. It waits out an outage, and fails only for data that is proved lost.
import { PAGE_BYTES, pagesIn } from '../../codec/checksum.js';
import { Fault } from '../../system/fault.js';
import { mapLimited } from '../../system/limits.js';
import type { Unpacking } from '../frames/unpacking.js';
import { endOf, segmentOf, STRIDE_PAGES, type Extent } from '../map/extents.js';
import type { SegmentSource } from '../map/volume-index.js';
import type { Parts } from '../parts.js';
import type { WriteBuffer } from '../write/write-buffer.js';
import { ReadAhead } from './read-ahead.js';
import { retrying } from './retrying.js';

/** A range of `length` bytes that is all data or all zeros. */
export interface Allocation {
  readonly length: number;
  readonly zero: boolean;
}

/** One read of a sealed segment, which serves these extents. */
interface Fetch {
  readonly source: SegmentSource | undefined;
  readonly startAddress: number;
  endAddress: number;
  readonly extents: Extent[];
}

const MAX_WINDOW_PAGES = 32_768;
/** Pieces of one segment that lie this close together are fetched as one. */
const GAP_PAGES = 8;

/** A segment that compresses well may have pages up to the last address before the next one's. */
const follows = (extent: Extent, { startAddress, endAddress }: Fetch) =>
  extent.address <= endAddress + GAP_PAGES && segmentOf(extent) === Math.floor(startAddress / STRIDE_PAGES);

export class ReadPath {
  readonly readAhead: ReadAhead;

  constructor(
    private readonly parts: Parts,
    private readonly writeBuffer: WriteBuffer,
  ) {
    this.readAhead = new ReadAhead(parts.blobs, () => parts.share.requestBytes);
  }

  async read(offsetBytes: number, lengthBytes: number): Promise<Buffer> {
    this.parts.deviceState.admit('read', offsetBytes, lengthBytes);
    this.parts.packer.expectUnlocked();
    const startPage = Math.floor(offsetBytes / PAGE_BYTES);
    const pages = await this.retrying(() => this.readPages(startPage, pagesIn(offsetBytes + lengthBytes)));
    const skipBytes = offsetBytes - startPage * PAGE_BYTES;
    return pages.subarray(skipBytes, skipBytes + lengthBytes);
  }

  /** One attempt, which fails if too many nodes are out of reach. */
  async readPages(startPage: number, endPage: number): Promise<Buffer> {
    const { map, packer } = this.parts;
    const extents = endPage > startPage ? await map.resolve(startPage, endPage) : [];
    const result = Buffer.allocUnsafe((endPage - startPage) * PAGE_BYTES);

    const fetches: Fetch[] = [];
    const unpacking = packer.unpacking(startPage, result);
    for (const extent of extents.sort((a, b) => a.address - b.address)) {
      const { source } = extent;
      const [segment, last] = [!source && this.writeBuffer.inMemory(segmentOf(extent)), fetches.at(-1)];
      const endAddress = extent.address + extent.pageCount;
      if (extent.address === 0)
        result.fill(0, (extent.page - startPage) * PAGE_BYTES, (endOf(extent) - startPage) * PAGE_BYTES);
      else if (segment) unpacking.add(extent.page, segment.framesOf(extent));
      else if (last && last.source === source && follows(extent, last)) {
        last.endAddress = endAddress;
        last.extents.push(extent);
      } else fetches.push({ source, startAddress: extent.address, endAddress, extents: [extent] });
    }

    try {
      await mapLimited(fetches, 16, (fetch) => this.fetch(fetch, unpacking));
      await unpacking.run();
    } catch (error) {
      unpacking.abandon();
      for (const { source } of fetches) source?.doubt();
      throw error;
    }
    return result;
  }

  async allocation(offsetBytes: number, lengthBytes: number, maxRanges: number): Promise<Allocation[]> {
    const { deviceState, map } = this.parts;
    deviceState.admit('read', offsetBytes, lengthBytes);
    const ranges: { length: number; zero: boolean }[] = [];
    const endPage = pagesIn(offsetBytes + lengthBytes);
    // The window starts small, since some clients ask for one range at a time.
    let windowPages = 16;
    for (
      let page = Math.floor(offsetBytes / PAGE_BYTES);
      page < endPage && ranges.length <= maxRanges;
      page += windowPages
    ) {
      windowPages = Math.min(2 * windowPages, MAX_WINDOW_PAGES);
      for (const extent of await this.retrying(() => map.resolve(page, Math.min(endPage, page + windowPages)))) {
        const bytes =
          Math.min(offsetBytes + lengthBytes, endOf(extent) * PAGE_BYTES) -
          Math.max(offsetBytes, extent.page * PAGE_BYTES);
        const last = ranges.at(-1);
        if (last?.zero === (extent.address === 0)) last.length += bytes;
        else ranges.push({ length: bytes, zero: extent.address === 0 });
      }
    }
    return ranges.slice(0, maxRanges);
  }

  retrying<T>(attempt: () => Promise<T>): Promise<T> {
    return retrying(this.parts.context, 'a read', attempt);
  }

  private async fetch({ source, startAddress, endAddress, extents }: Fetch, unpacking: Unpacking): Promise<void> {
    const { map, sealedSegments, segments } = this.parts;
    const number = Math.floor(startAddress / STRIDE_PAGES);
    const sealed = source
      ? await source.sealedAs(number)
      : (sealedSegments.get(number) ?? (await map.index.sealedAs(number)));
    if (!sealed) throw new Fault('Damaged', 'the map names a segment that is gone');
    const layout = await segments.layoutOf(sealed);
    const startByte = layout.startOf(startAddress % STRIDE_PAGES);
    const lengthBytes = layout.startOf(endAddress % STRIDE_PAGES) - startByte;
    await this.readAhead.read(sealed.blob, startByte, lengthBytes, (parts) => {
      for (const { page, address, pageCount } of extents)
        unpacking.add(page, layout.locate(address % STRIDE_PAGES, pageCount, { startByte, parts }));
    });
  }
}
