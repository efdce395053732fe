// Makes a run's frames, and turns frames back into pages. It knows how the volume is compressed, and holds its key.
import { PAGE_BYTES } from '../../codec/checksum.js';
import { COMPRESSIONS, type Compression } from '../../crds/volume.js';
import { Fault } from '../../system/fault.js';
import { allocate, holding } from '../../system/memory.js';
import type { System } from '../../system/system.js';
import { framesAddon } from './addon.js';
import { LARGEST_FRAME_BYTES, plainFrames, type Frames } from './frames.js';
import type { Encryption } from './keys.js';
import { INLINE_PAGES, Unpacking } from './unpacking.js';

/** docs/performance.md has the measurements that chose it. */
export const DEFAULT_COMPRESSION: Compression = 'zstd';

const SALT_BYTES = 12;
/** So many frames share a salt, and so the key that is derived from it. */
const FRAMES_PER_SALT = 2 ** 24;

export interface Packed extends Frames {
  /** The setting that they were made under. A page that does not compress stays as it is under any. */
  readonly compression: Compression;
  /** Memory of their own, which the caller may free. */
  readonly room?: Buffer;
}

function placesOf(page: number, count: number): Float64Array {
  const places = new Float64Array(count);
  for (let index = 0; index < count; index++) places[index] = page + index;
  return places;
}

export class Packer {
  /** An encrypted volume's data key. An owner that only moves frames, such as the controller, has none. */
  key?: Buffer;
  private salt?: Buffer;
  private saltedFrames = 0;

  constructor(
    private readonly system: System,
    /** What the volume is set to. */
    public wanted: Compression,
    /** Undefined unless the volume is encrypted. Each checkpoint stores it. */
    public encryption: Encryption | undefined,
    /** False while the volume's checkpoints have format 1, which knows only plain pages. */
    private readonly takesFrames: () => boolean,
  ) {}

  /** What new frames get. */
  get compression(): Compression {
    return this.takesFrames() ? this.wanted : 'none';
  }

  get isLocked(): boolean {
    return this.encryption !== undefined && this.key === undefined;
  }

  /** `page` is the first one's number. The frames may be `pages` itself. */
  pack(page: number, pages: Buffer): Packed | Promise<Packed> {
    this.expectUnlocked();
    const { key, compression } = this;
    const codec = compression === 'none' || framesAddon.allLookRandom(pages) ? 0 : COMPRESSIONS.indexOf(compression);
    if (!key && codec === 0) return { ...plainFrames(pages), compression };
    const count = pages.length / PAGE_BYTES;
    const [room, sizes] = [allocate(count * LARGEST_FRAME_BYTES), new Uint8Array(count)];
    const nonce = key && this.takeNonces(count);
    const run = (onThread: boolean) =>
      framesAddon.pack(pages, room, sizes, placesOf(page, count), key, onThread, page, codec, nonce);
    const packed = (bytes: number) => {
      if (bytes < 0) throw new Fault('Failed', 'OpenSSL has refused to encrypt a page');
      return { bytes: room.subarray(0, bytes), sizes, compression, room };
    };
    if (codec === 0 && count <= INLINE_PAGES) return packed(run(false) as number);
    return holding([pages], async () => packed(await run(true)));
  }

  /** For filling `into`, whose first page has this number. */
  unpacking(firstPage: number, into: Buffer, lends = false): Unpacking {
    this.expectUnlocked();
    return new Unpacking(this.key, firstPage, into, lends);
  }

  /** Fails unless each frame is sound, and was made with this key for this very page. */
  unpack(page: number, { bytes, sizes }: Frames, into: Buffer): Promise<void> | undefined {
    const unpacking = this.unpacking(page, into);
    unpacking.add(page, { pieces: [bytes], sizes });
    return unpacking.run();
  }

  expectUnlocked(): void {
    if (this.isLocked) throw new Fault('Invalid', 'the volume is encrypted, and was opened without its key');
  }

  /** The first of so many. A salt is random and never stored for reuse, so no other run, clone or owner has it. */
  private takeNonces(count: number): Buffer {
    if (!this.salt || this.saltedFrames + count > FRAMES_PER_SALT)
      [this.salt, this.saltedFrames] = [this.system.randomBytes(SALT_BYTES), 0];
    const nonce = Buffer.allocUnsafe(SALT_BYTES + 4);
    nonce.set(this.salt);
    nonce.writeUInt32BE(this.saltedFrames, SALT_BYTES);
    this.saltedFrames += count;
    return nonce;
  }
}
