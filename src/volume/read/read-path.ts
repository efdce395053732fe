// The read path, which only Device and the write path's partial-page writes call. A read goes:
//
//   1. PageMap.resolve        which segment holds each page           map/page-map.ts
//   2. WriteBuffer.inMemory   pages that are still in memory          write/write-buffer.ts
//   3. Fetcher.fetch          the rest, from the cache or ahead       fetcher.ts
//   4. BlobReader.readAll     from a blob to its stripes              blob-reader.ts
//   5. StripeReader.readAll   which agents to ask, and rebuilding     pool/stripes/read.ts
//   6. Unpacking.run          from frames to pages                    frames/unpacking.ts
//
// A read returns the right bytes or an error. It waits out an outage, and fails only for data that is proved lost.
import { PAGE_BYTES, pagesIn } from '../../codec/checksum.js';
import { at } from '../../system/collections.js';
import { isFault } from '../../system/fault.js';
import { loanOf, type Loan } from '../../system/memory.js';
import type { Unpacking } from '../frames/unpacking.js';
import { endOf, segmentOf } from '../map/extents.js';
import type { Parts } from '../parts.js';
import type { WriteBuffer } from '../write/write-buffer.js';
import { Fetcher, type Fetch } from './fetcher.js';
import { retrying } from './retrying.js';
import { isCloseAfter, ReadStreams } from './streams.js';

/** A range of `length` bytes that is all data or all zeros. */
export interface Allocation {
  readonly length: number;
  readonly zero: boolean;
}

const MAX_WINDOW_PAGES = 32_768;

export class ReadPath {
  readonly fetcher: Fetcher;
  private readonly streams: ReadStreams;

  constructor(
    private readonly parts: Parts,
    private readonly writeBuffer: WriteBuffer,
  ) {
    this.fetcher = new Fetcher(parts);
    this.streams = new ReadStreams(parts);
  }

  async read(offsetBytes: number, lengthBytes: number): Promise<Buffer> {
    this.parts.deviceState.admit('read', offsetBytes, lengthBytes);
    this.parts.packer.expectUnlocked();
    const startPage = Math.floor(offsetBytes / PAGE_BYTES);
    const pages = await this.retrying(() => this.readPages(startPage, pagesIn(offsetBytes + lengthBytes)));
    const skipBytes = offsetBytes - startPage * PAGE_BYTES;
    return pages.subarray(skipBytes, skipBytes + lengthBytes);
  }

  /** As `read`, but whole pages are not copied from where they arrived. */
  async borrow(offsetBytes: number, lengthBytes: number): Promise<Loan> {
    if (offsetBytes % PAGE_BYTES !== 0 || lengthBytes % PAGE_BYTES !== 0)
      return loanOf(await this.read(offsetBytes, lengthBytes));
    this.parts.deviceState.admit('read', offsetBytes, lengthBytes);
    this.parts.packer.expectUnlocked();
    return (
      await this.retrying(() => this.fill(offsetBytes / PAGE_BYTES, Buffer.allocUnsafe(lengthBytes), true))
    ).loan();
  }

  /** One attempt, which fails if too many nodes are out of reach. */
  async readPages(startPage: number, endPage: number): Promise<Buffer> {
    const pages = Buffer.allocUnsafe((endPage - startPage) * PAGE_BYTES);
    await this.fill(startPage, pages, false);
    return pages;
  }

  private async fill(startPage: number, result: Buffer, lends: boolean): Promise<Unpacking> {
    const endPage = startPage + result.length / PAGE_BYTES;
    const { map, packer } = this.parts;
    const stream = this.streams.follow(startPage, endPage);
    const isSequential = stream.reads >= 3;
    const resolving = endPage > startPage ? map.resolve(startPage, endPage) : [];
    const extents = Array.isArray(resolving) ? resolving : await resolving;

    const fetches: Fetch[] = [];
    const unpacking = packer.unpacking(startPage, result, lends);
    for (const extent of extents.sort((a, b) => a.address - b.address)) {
      const { source } = extent;
      const [segment, last] = [!source && this.writeBuffer.inMemory(segmentOf(extent)), fetches.at(-1)];
      const endAddress = extent.address + extent.pageCount;
      if (extent.address === 0)
        result.fill(0, (extent.page - startPage) * PAGE_BYTES, (endOf(extent) - startPage) * PAGE_BYTES);
      else if (segment) unpacking.add(extent.page, segment.framesOf(extent));
      else if (last && last.source === source && isCloseAfter(extent, at(last.extents, last.extents.length - 1))) {
        last.endAddress = endAddress;
        last.extents.push(extent);
      } else fetches.push({ source, startAddress: extent.address, endAddress, extents: [extent] });
      if (extent.address > 0 && !segment && !source) stream.fetched.push(extent);
    }
    this.streams.judge(stream, endPage);

    try {
      if (fetches.length > 0) await this.fetcher.fetch(fetches, isSequential, unpacking);
      const running = unpacking.run();
      if (running) await running;
    } catch (error) {
      unpacking.abandon();
      if (isFault(error, 'Damaged')) this.fetcher.doubtCache();
      for (const { source } of fetches) source?.doubt();
      throw error;
    }
    return unpacking;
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
      for (const extent of await this.retrying(async () => map.resolve(page, Math.min(endPage, page + windowPages)))) {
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
}
