// Reads what a sealed segment says of itself: where its frames are, and which pages they hold.
import { Fault } from '../../system/fault.js';
import { noting, settledValueOf } from '../../system/settled.js';
import { Layout } from '../frames/layout.js';
import { EXTENT_BYTES, readExtent, STRIDE_PAGES, type Extent } from '../map/extents.js';
import type { MapCache } from '../map/table.js';
import type { Sealed } from '../write/segment.js';
import type { BlobReader } from './blob-reader.js';

/** What a cached layout takes for each frame, and besides. */
const [FRAME_BYTES, OVERHEAD_BYTES] = [1.2, 768];

const keyOf = ({ blob }: Sealed) => `frames/${blob.owner}/${blob.run}/${blob.seq}`;

export class SegmentReader {
  /** The cache holds the sizes, and a layout lives for as long as its sizes do. A plain one has none, and lives with its row. */
  private readonly layouts = new WeakMap<Buffer | Sealed, Layout>();

  constructor(
    private readonly blobs: BlobReader,
    private readonly cache: MapCache,
  ) {}

  /** For a segment that has just been stored, so that its first read need not fetch its sizes. */
  remember(sealed: Sealed, sizes: Uint8Array): void {
    if (sealed.frameBytes !== undefined) void this.keep(sealed, Promise.resolve(sizes));
  }

  async layoutOf(sealed: Sealed): Promise<Layout> {
    const { blob, pages } = sealed;
    const sizes = () =>
      this.cache.get(keyOf(sealed)) ?? this.keep(sealed, this.blobs.read(blob, blob.bytes - pages, pages));
    return this.cachedLayoutOf(sealed) ?? this.layoutWith(sealed, await sizes());
  }

  /** Undefined if the sizes would have to be read. */
  cachedLayoutOf(sealed: Sealed): Layout | undefined {
    if (sealed.frameBytes === undefined) {
      let plain = this.layouts.get(sealed);
      if (!plain) this.layouts.set(sealed, (plain = Layout.plain(sealed.pages, sealed.blob.blockBytes)));
      return plain;
    }
    const sizes = settledValueOf(this.cache.get(keyOf(sealed)));
    return sizes && this.layoutWith(sealed, sizes);
  }

  private layoutWith({ blob, pages, frameBytes }: Sealed, sizes: Buffer): Layout {
    let layout = this.layouts.get(sizes);
    if (!layout) this.layouts.set(sizes, (layout = Layout.of(sizes, blob.blockBytes)));
    if (layout.frameBytes !== frameBytes || layout.endByte + pages > blob.bytes)
      throw new Fault('Damaged', "a segment's frames are not as long as its row says");
    return layout;
  }

  /** In the order of their addresses, which get this number: compaction stores a segment before it has one. */
  async extentsOf(sealed: Sealed, layout: Layout, number: number): Promise<Extent[]> {
    const summary = await this.blobs.read(sealed.blob, layout.endByte);
    const extents: Extent[] = [];
    for (let pages = 0; pages < sealed.pages;) {
      const isThere = (extents.length + 1) * EXTENT_BYTES <= summary.length;
      const extent = isThere ? readExtent(summary, extents.length) : undefined;
      // Compaction would drop the pages that a wrong summary left out.
      if (!extent || extent.address % STRIDE_PAGES !== pages || pages + extent.pageCount > sealed.pages)
        throw new Fault('Damaged', "a segment's summary does not account for its pages");
      extents.push({ ...extent, address: number * STRIDE_PAGES + pages });
      pages += extent.pageCount;
    }
    return extents;
  }

  private keep(sealed: Sealed, reading: Promise<Uint8Array>): Promise<Buffer> {
    // A copy, since what was read may be a slice of something larger.
    const sizes = reading.then((bytes) => Buffer.allocUnsafeSlow(bytes.length).fill(bytes));
    sizes.catch(() => this.cache.delete(keyOf(sealed)));
    this.cache.set(keyOf(sealed), noting(sizes), FRAME_BYTES * sealed.pages + OVERHEAD_BYTES);
    return sizes;
  }
}
