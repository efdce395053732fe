// A cache, on a volume's own node, of the pages of stripes that small reads have fetched. All of an engine's volumes share it.
//
// A stripe never changes and its id is never used again, so no write invalidates anything. The pages are as the agents
// have them, compressed and encrypted. cache-set.ts decides what stays, in memory-cache.ts and in disk-cache.ts alike.
import { createHash } from 'node:crypto';
import { PAGE_BYTES } from '../../codec/checksum.js';
import type { Blob } from '../../crds/volume.js';
import { bytesIn } from '../../protocol/stripe.js';
import type { Clock } from '../../system/clock.js';
import type { System } from '../../system/system.js';
import type { BlobBytes } from '../read/blob-reader.js';
import type { PageKey } from './cache-set.js';
import { DiskCache } from './disk-cache.js';
import { MemoryCache } from './memory-cache.js';

const DEFAULT_DISK_CACHE_BYTES = 1 << 30;
/** A scrub can correct a block that passed its checksums and was wrong, and no copy of that may last for ever. */
const LIFETIME_MS = 7 * 86_400_000;

/** As the user gave them. */
export interface CacheSettings {
  readonly cacheDir?: string | undefined;
  /** In bytes: of the file if there is a directory, and otherwise of the memory. With 0 there is no cache. */
  readonly cacheSize?: number | undefined;
}

export function readCacheFor(system: System, settings: CacheSettings, memoryBytes: number): ReadCache | undefined {
  const { cacheDir, cacheSize } = settings;
  const disk =
    cacheDir === undefined ? undefined : new DiskCache(system, cacheDir, cacheSize ?? DEFAULT_DISK_CACHE_BYTES);
  return cacheSize === 0
    ? undefined
    : new ReadCache(system.clock, new MemoryCache(Math.min(memoryBytes, cacheSize ?? Infinity)), disk);
}

/** Ranges are whole pages of a segment. */
export class ReadCache {
  /** How many pages were found in each place, or nowhere. */
  readonly pages = { memory: 0, disk: 0, missed: 0 };
  private readonly digests = new WeakMap<Blob, { era: number; digest: Uint32Array }>();
  private readonly dateOffsetMs: number;

  constructor(
    private readonly clock: Clock,
    private readonly memory: MemoryCache,
    private readonly disk?: DiskCache,
  ) {
    this.dateOffsetMs = clock.date().getTime() - clock.now();
  }

  /** A copy of the range, or undefined if a page of it is lacking. It is a promise only if the disk must be asked. */
  find({ blob, offsetBytes, lengthBytes }: BlobBytes): Buffer | undefined | Promise<Buffer | undefined> {
    const { memory, disk, pages } = this;
    const [stripe, data, count] = [this.digestOf(blob), Buffer.allocUnsafe(lengthBytes), lengthBytes / PAGE_BYTES];
    const lacking: { key: PageKey; into: Buffer }[] = [];
    for (let startByte = 0; startByte < lengthBytes; startByte += PAGE_BYTES) {
      const key = { stripe, page: (offsetBytes + startByte) / PAGE_BYTES };
      const into = data.subarray(startByte, startByte + PAGE_BYTES);
      if (!memory.read(key, into)) lacking.push({ key, into });
    }
    if (lacking.length === 0 || !disk) {
      pages[lacking.length === 0 ? 'memory' : 'missed'] += count;
      return lacking.length === 0 ? data : undefined;
    }
    return disk.read(lacking).then((isRead) => {
      pages[isRead ? 'disk' : 'missed'] += count;
      if (isRead) for (const { key, into } of lacking) memory.keep(key, into);
      return isRead ? data : undefined;
    });
  }

  keep({ blob, offsetBytes }: BlobBytes, parts: readonly Buffer[]): void {
    const stripe = this.digestOf(blob);
    let page = offsetBytes / PAGE_BYTES;
    for (const part of parts) {
      for (let startByte = 0; startByte < part.length; startByte += PAGE_BYTES) {
        const [key, data] = [{ stripe, page: page++ }, part.subarray(startByte, startByte + PAGE_BYTES)];
        this.memory.keep(key, data);
        this.disk?.keep(key, data);
      }
    }
  }

  /** It changes once in a lifetime, at another moment for each stripe. */
  private digestOf(blob: Blob): Uint32Array {
    const era = Math.floor((this.clock.now() + this.dateOffsetMs) / LIFETIME_MS + (blob.seq % 1024) / 1024);
    const known = this.digests.get(blob);
    if (known?.era === era) return known.digest;
    const digest = new Uint32Array(4);
    createHash('sha256').update(`${blob.owner}/${blob.run}/${blob.seq}/${era}`).digest().copy(bytesIn(digest));
    this.digests.set(blob, { era, digest });
    return digest;
  }
}
