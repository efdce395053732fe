// A table is a level of the map: extents in order, in parts of at most 1 MiB. It is written once.
import * as z from 'zod';
import { natural } from '../../crds/kind.js';
import { blob } from '../../crds/volume.js';
import { assert } from '../../system/assert.js';
import { at, firstWhere, range, type Lru } from '../../system/collections.js';
import type { BlobReader } from '../read/blob-reader.js';
import type { Draft } from '../space/live-set.js';
import type { StripeWriter } from '../write/stripe-writer.js';
import { clip, endOf, EXTENT_BYTES, joined, readExtent, writeExtent, type Extent } from './extents.js';

/** Readers find a part's blocks by this, so it is a part of the format. */
const BLOCK_EXTENTS = 512;

/** A part's blob has its extents, then the last extent of each block again as an index. `start` and `end` are pages. */
const part = z.object({ blob, extents: natural, start: natural, end: natural });
export type Part = z.infer<typeof part>;

export const table = z.object({ parts: z.array(part), extents: natural, pages: natural });
export type Table = z.infer<typeof table>;

const firstPast = (bytes: Buffer, page: number) =>
  firstWhere(bytes.length / EXTENT_BYTES, (index) => endOf(readExtent(bytes, index)) > page);

/** Block -1 is the index. */
const blocksOf = ({ extents }: Part) => range(Math.ceil(extents / BLOCK_EXTENTS) + 1).map((block) => block - 1);

/** Pieces of tables, by their weight in bytes. Several volumes may share one. */
export type MapCache = Lru<string, Promise<Buffer>>;

/** Looks things up in tables, through a cache of fixed size. */
export class TableReader {
  private static count = 0;
  /** Readers share no entry. One that is still being read fails when its own run ends, and must fail no other. */
  private readonly id = TableReader.count++;

  constructor(
    readonly blobs: BlobReader,
    private readonly cache: MapCache,
  ) {}

  /** The table's extents in a range of pages, clipped to it. */
  async within({ parts }: Table, startPage: number, endPage: number): Promise<Extent[]> {
    const found: Extent[] = [];
    for (
      let p = firstWhere(parts.length, (index) => at(parts, index).end > startPage);
      (parts[p]?.start ?? endPage) < endPage;
      p++
    ) {
      const own = at(parts, p);
      for (let block = firstPast(await this.piece(own, -1), startPage); block * BLOCK_EXTENTS < own.extents; block++) {
        const bytes = await this.piece(own, block);
        for (let index = firstPast(bytes, startPage); index * EXTENT_BYTES < bytes.length; index++) {
          const extent = readExtent(bytes, index);
          if (extent.page >= endPage) return found;
          found.push(clip(extent, startPage, endPage));
          if (endOf(extent) >= endPage) return found;
        }
      }
    }
    return found;
  }

  /** Saves reading back a part that was just written. */
  prime(own: Part, content: Buffer): void {
    for (const block of blocksOf(own)) {
      void this.piece(own, block, (offsetBytes, lengthBytes) =>
        Promise.resolve(content.subarray(offsetBytes, offsetBytes + lengthBytes)),
      );
    }
  }

  /**
   * Evicts a table that a merge has replaced. Such tables would otherwise fill the cache of even the smallest volume.
   */
  forget({ parts }: Table): void {
    for (const own of parts) for (const block of blocksOf(own)) this.cache.delete(this.keyOf(own, block));
  }

  private keyOf({ blob }: Part, block: number): string {
    return `${this.id}/${blob.run}/${blob.seq}/${block}`;
  }

  private piece(
    own: Part,
    block: number,
    read = (offsetBytes: number, lengthBytes: number) => this.blobs.read(own.blob, offsetBytes, lengthBytes),
  ) {
    const key = this.keyOf(own, block);
    const cached = this.cache.get(key);
    if (cached) return cached;
    const offsetBytes = (block < 0 ? own.extents : block * BLOCK_EXTENTS) * EXTENT_BYTES;
    const lengthBytes =
      block < 0
        ? own.blob.bytes - offsetBytes
        : Math.min(BLOCK_EXTENTS * EXTENT_BYTES, own.extents * EXTENT_BYTES - offsetBytes);
    // A copy, since what was read may be a slice of something larger.
    const reading = read(offsetBytes, lengthBytes).then((bytes) => Buffer.allocUnsafeSlow(lengthBytes).fill(bytes));
    reading.catch(() => this.cache.delete(key));
    this.cache.set(key, reading, lengthBytes + 512);
    return reading;
  }
}

export class TableWriter {
  private readonly table: Table = { parts: [], extents: 0, pages: 0 };
  private readonly buffer: Buffer;
  private extentCount = 0;
  private last?: Extent;

  /** Zeros need no entry in the bottom table, since there is no older table for them to hide. */
  constructor(
    private readonly reader: TableReader,
    private readonly stripeWriter: StripeWriter,
    private readonly draft: Draft,
    private readonly isBottom: boolean,
    private readonly partExtents: number,
  ) {
    this.buffer = Buffer.allocUnsafe((partExtents + Math.ceil(partExtents / BLOCK_EXTENTS)) * EXTENT_BYTES);
  }

  async add(extents: readonly Extent[]): Promise<void> {
    for (const extent of extents) {
      assert(!this.last || extent.page >= endOf(this.last), "a table's extents are in order, and do not overlap");
      if (this.isBottom && extent.address === 0) continue;
      this.table.pages += extent.pageCount;
      const longer = joined(this.last, extent);
      if (!longer && this.extentCount === this.partExtents) await this.endPart();
      this.last = longer ?? extent;
      writeExtent(this.buffer, longer ? this.extentCount - 1 : this.extentCount++, this.last);
    }
  }

  async finish(): Promise<Table> {
    if (this.extentCount > 0) await this.endPart();
    return this.table;
  }

  private async endPart(): Promise<void> {
    const { buffer, extentCount: extents } = this;
    const blocks = Math.ceil(extents / BLOCK_EXTENTS);
    for (const block of range(blocks)) {
      writeExtent(buffer, extents + block, readExtent(buffer, Math.min(extents, (block + 1) * BLOCK_EXTENTS) - 1));
    }
    const content = Buffer.from(buffer.subarray(0, (extents + blocks) * EXTENT_BYTES));
    const span = { start: readExtent(buffer, 0).page, end: endOf(readExtent(buffer, extents - 1)) };
    const own = { blob: await this.stripeWriter.write(this.draft, content), extents, ...span };
    this.reader.prime(own, content);
    this.table.parts.push(own);
    this.table.extents += extents;
    this.extentCount = 0;
  }
}
