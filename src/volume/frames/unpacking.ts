// Gathers all the frames of one read, and turns them into pages in a single call of the addon.
import { PAGE_BYTES } from '../../codec/checksum.js';
import { at } from '../../system/collections.js';
import { Fault } from '../../system/fault.js';
import { hold, holding } from '../../system/memory.js';
import { framesAddon } from './addon.js';
import { arePlain, type ScatteredFrames } from './frames.js';

/** To decode or encrypt so few pages takes the event loop less time than to hand them to a thread. */
export const INLINE_PAGES = 2;

export class Unpacking {
  private readonly runs: { page: number; sizes: Uint8Array }[] = [];
  private readonly pieces: Buffer[] = [];
  private readonly releases: (() => void)[] = [];
  private count = 0;

  constructor(
    private readonly key: Buffer | undefined,
    private readonly firstPage: number,
    private readonly into: Buffer,
  ) {}

  /** The frames of the pages from `page` on. Their memory is held until `run` has ended, or `abandon` is called. */
  add(page: number, { pieces, sizes }: ScatteredFrames): void {
    // An encrypted volume has no plain page, and the addon refuses one.
    if (!this.key && arePlain(sizes)) {
      let offsetBytes = (page - this.firstPage) * PAGE_BYTES;
      for (const piece of pieces) offsetBytes += piece.copy(this.into, offsetBytes);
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
      this.abandon();
      if (sound < count)
        throw new Fault('Damaged', `page ${at(places, sound)} cannot be ${key ? 'decrypted' : 'decompressed'}`);
    };
    if (count > INLINE_PAGES) return holding([into], async () => finish(await unpack(true)));
    finish(unpack(false) as number);
    return undefined;
  }

  abandon(): void {
    for (const release of this.releases.splice(0)) release();
  }
}
