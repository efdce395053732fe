// Gathers all the frames of one read, and turns them into pages in a single call of the addon.
import { PAGE_BYTES } from '../../codec/checksum.js';
import { at } from '../../system/collections.js';
import { Fault } from '../../system/fault.js';
import { free, hold, holding, type Loan } from '../../system/memory.js';
import { framesAddon } from './addon.js';
import { arePlain, type ScatteredFrames } from './frames.js';

/** To decode or encrypt so few pages takes the event loop less time than to hand them to a thread. */
export const INLINE_PAGES = 2;

/** A piece is copied, and not lent, if it would keep more than so many times its length in memory. */
const MOST_HELD = 4;

export class Unpacking {
  private readonly runs: { page: number; sizes: Uint8Array }[] = [];
  private readonly pieces: Buffer[] = [];
  private readonly releases: (() => void)[] = [];
  private readonly lent: { offsetBytes: number; piece: Buffer; release: () => void }[] = [];
  private count = 0;

  /** With `lends`, plain pieces stay where they arrived, and the pages must be taken from `loan`. */
  constructor(
    private readonly key: Buffer | undefined,
    private readonly firstPage: number,
    private readonly into: Buffer,
    private readonly lends = false,
  ) {}

  /** The frames of the pages from `page` on. Their memory is held until `run` has ended, or `abandon` is called. */
  add(page: number, { pieces, sizes }: ScatteredFrames): void {
    // An encrypted volume has no plain page, and the addon refuses one.
    if (!this.key && arePlain(sizes)) {
      let offsetBytes = (page - this.firstPage) * PAGE_BYTES;
      for (const piece of pieces) {
        if (this.lends && MOST_HELD * piece.length >= piece.buffer.byteLength)
          this.lent.push({ offsetBytes, piece, release: hold([piece]) });
        else piece.copy(this.into, offsetBytes);
        offsetBytes += piece.length;
      }
      return;
    }
    this.releases.push(hold(pieces));
    this.pieces.push(...pieces);
    this.runs.push({ page, sizes });
    this.count += sizes.length;
  }

  /** Fails unless each frame is sound, and was made with this key for this very page. */
  run(): Promise<void> | undefined {
    const { count, key, into } = this;
    if (count === 0) return undefined;
    const [sizes, places] = [new Uint8Array(count), new Float64Array(count)];
    let index = 0;
    for (const run of this.runs) {
      sizes.set(run.sizes, index);
      for (let page = run.page; page < run.page + run.sizes.length; page++) places[index++] = page;
    }
    const unpack = (onThread: boolean) =>
      framesAddon.unpack(into, this.pieces, sizes, places, key, onThread, this.firstPage);
    const finish = (sound: number) => {
      for (const release of this.releases.splice(0)) release();
      if (sound < count)
        throw new Fault('Damaged', `page ${at(places, sound)} cannot be ${key ? 'decrypted' : 'decompressed'}`);
    };
    if (count > INLINE_PAGES) return holding([into], async () => finish(await unpack(true)));
    finish(unpack(false) as number);
    return undefined;
  }

  /** All the pages in order, once `run` has ended. Its end frees `into` too. */
  loan(): Loan {
    const { into, lent } = this;
    const parts: Buffer[] = [];
    let doneBytes = 0;
    for (const { offsetBytes, piece } of lent.sort((a, b) => a.offsetBytes - b.offsetBytes)) {
      if (offsetBytes > doneBytes) parts.push(into.subarray(doneBytes, offsetBytes));
      parts.push(piece);
      doneBytes = offsetBytes + piece.length;
    }
    if (doneBytes < into.length) parts.push(doneBytes > 0 ? into.subarray(doneBytes) : into);
    const end = () => {
      this.abandon();
      free(into);
    };
    return { parts, end };
  }

  abandon(): void {
    for (const release of this.releases.splice(0)) release();
    for (const { release } of this.lent.splice(0)) release();
  }
}
