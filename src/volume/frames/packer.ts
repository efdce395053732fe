// Makes a run's frames, and turns frames back into pages. It knows how the volume is compressed, and holds its key.
import { PAGE_BYTES } from '../../codec/checksum.js';
import { COMPRESSIONS, type Compression } from '../../crds/volume.js';
import { Fault } from '../../system/fault.js';
import { allocate, holding } from '../../system/memory.js';
import type { System } from '../../system/system.js';
import { framesAddon } from './addon.js';
import { arePlain, LARGEST_FRAME_BYTES, plainFrames, type Frames } from './frames.js';
import type { Encryption } from './keys.js';

/** docs/performance.md has the measurements that chose it. */
export const DEFAULT_COMPRESSION: Compression = 'zstd';

/** To decode or encrypt so few pages takes the event loop less time than to hand them to a thread. */
const INLINE_PAGES = 2;
const SALT_BYTES = 12;
/** So many frames share a salt, and so the key that is derived from it. */
const FRAMES_PER_SALT = 2 ** 24;

export interface Packed extends Frames {
  /** The setting that they were made under. A page that does not compress stays as it is under any. */
  readonly compression: Compression;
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
      framesAddon.pack(pages, room, sizes, placesOf(page, count), key, onThread, codec, nonce);
    const packed = (bytes: number) => {
      if (bytes < 0) throw new Fault('Failed', 'OpenSSL has refused to encrypt a page');
      return { bytes: room.subarray(0, bytes), sizes, compression };
    };
    if (codec === 0 && count <= INLINE_PAGES) return packed(run(false) as number);
    return holding([pages], async () => packed(await run(true)));
  }

  /** Fails unless each frame is sound, and was made with this key for this very page. */
  unpack(page: number, { bytes, sizes }: Frames, into: Buffer): Promise<void> | undefined {
    this.expectUnlocked();
    const { key } = this;
    if (!key && arePlain(sizes)) return void bytes.copy(into);
    const run = (onThread: boolean) =>
      framesAddon.unpack(into, bytes, sizes, placesOf(page, sizes.length), key, onThread);
    const expectAll = (sound: number) => {
      if (sound < sizes.length)
        throw new Fault('Damaged', `page ${page + sound} cannot be ${key ? 'decrypted' : 'decompressed'}`);
    };
    if (sizes.length > INLINE_PAGES) return holding([bytes, into], async () => expectAll(await run(true)));
    expectAll(run(false) as number);
    return undefined;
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
