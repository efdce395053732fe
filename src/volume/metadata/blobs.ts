// The blobs that hold a volume's metadata: a cache for reading them, and the list of those that are no longer needed.
import type { Lru } from '../../system/collections.js';
import type { Pace } from '../../system/pacer.js';
import { noting, settledValueOf } from '../../system/settled.js';

/** Where blobs are kept. A name is at most 40 bytes in hex, means something to the store alone, and is used once. */
export interface BlobStore {
  /** Names a blob of this size before its content is known, since a tree's nodes hold each other's addresses. */
  reserve(bytes: number): string;
  /** The blob is durable when this resolves. */
  write(name: string, content: Buffer): Promise<void>;
  /** Gives up blobs that were reserved, and perhaps written, by a change that has failed. */
  discard(names: readonly string[]): void;
  /** Returns the very bytes that were written, or throws a Fault. */
  read(name: string, offsetBytes: number, lengthBytes: number): Promise<Buffer>;
}

/** Weighed in bytes. All of a node's volumes can share one. */
export type PieceCache = Lru<string, Promise<Buffer>>;

/** What a cached piece takes besides its bytes. */
const PIECE_OVERHEAD_BYTES = 512;

let opened = 0;

export class Blobs {
  /** Two stores may use one name. */
  private readonly cachePrefix = `m${opened++}/`;
  /** Blobs that the next manifest will not need. They may be deleted only once it is committed. */
  readonly released: string[] = [];

  constructor(
    readonly store: BlobStore,
    private readonly cache: PieceCache,
    readonly pace: Pace = () => undefined,
  ) {}

  /** The blob stays in the cache for a while, since the next checkpoint often reads what this one wrote. */
  async write(name: string, content: Buffer): Promise<void> {
    await this.store.write(name, content);
    this.cache.set(this.cachePrefix + name, noting(Promise.resolve(content)), content.length + PIECE_OVERHEAD_BYTES);
  }

  release(name: string): void {
    this.released.push(name);
    this.cache.delete(this.cachePrefix + name);
  }

  /** It adds nothing to the cache, which a merge would otherwise flush. */
  read(name: string, offsetBytes: number, lengthBytes: number): Promise<Buffer> {
    return this.inWritten(name, offsetBytes, lengthBytes) ?? this.store.read(name, offsetBytes, lengthBytes);
  }

  /** A blob must always be cut into the same pieces, since a piece is known by where it starts. */
  piece(name: string, offsetBytes: number, lengthBytes: number): Promise<Buffer> {
    const key = `${this.cachePrefix}${name}/${offsetBytes}`;
    let reading = this.inWritten(name, offsetBytes, lengthBytes) ?? this.cache.get(key);
    if (!reading) {
      // A copy, since what was read may be a slice of something larger.
      reading = this.store
        .read(name, offsetBytes, lengthBytes)
        .then((bytes) => Buffer.allocUnsafeSlow(lengthBytes).fill(bytes));
      reading.catch(() => this.cache.delete(key));
      this.cache.set(key, noting(reading), lengthBytes + PIECE_OVERHEAD_BYTES);
    }
    return reading;
  }

  /** As `piece`, or undefined if that would have to wait. */
  cachedPiece(name: string, offsetBytes: number, lengthBytes: number): Buffer | undefined {
    const key = this.cachePrefix + name;
    const whole = settledValueOf(this.cache.get(key));
    return (
      whole?.subarray(offsetBytes, offsetBytes + lengthBytes) ?? settledValueOf(this.cache.get(`${key}/${offsetBytes}`))
    );
  }

  private inWritten(name: string, offsetBytes: number, lengthBytes: number): Promise<Buffer> | undefined {
    return this.cache.get(this.cachePrefix + name)?.then((all) => all.subarray(offsetBytes, offsetBytes + lengthBytes));
  }
}
