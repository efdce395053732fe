// One set of the read cache: which pages it has, and which to give up next. A page can be in only one set, so the cache
// needs no index besides its sets' headers. Memory and the cache's file lay a set out alike: a header page, then its pages.
//
// A page is on probation until it is read again, and only such pages are replaced. So pages that are read once, however
// many, push out none that are read often.
import { crc32c, PAGE_BYTES } from '../../codec/checksum.js';

/** An entry is eight words: four of its stripe's digest, and these. */
const [PAGE, CHECKSUM, AGE, STATE, ENTRY_WORDS] = [4, 5, 6, 7, 8];
/** Any other state is an empty entry. */
const [ON_PROBATION, PROTECTED] = [1, 2];
const MOST_WAYS = PAGE_BYTES / (4 * ENTRY_WORDS);
const PROTECTED_SHARE = 3 / 4;
/** Neighbours share a set, so that a read of a few pages reads one header. */
const NEIGHBOURS = 4;

export interface PageKey {
  /** Four words of a digest of the stripe's id. */
  readonly stripe: Uint32Array;
  /** Within the stripe's data. */
  readonly page: number;
}

function mix(stripe: Uint32Array, seed: number): number {
  let hash = Math.imul(seed + 1, 0x9e3779b1);
  for (const word of stripe) hash = Math.imul(hash ^ (hash >>> 15) ^ word, 0x85ebca6b);
  return (hash ^ (hash >>> 16)) >>> 0;
}

/** It covers the key too, or a damaged entry could pass one page off as another. */
const checksumOf = ({ stripe, page }: PageKey, data: Uint8Array) => (crc32c(data) ^ mix(stripe, page)) >>> 0;

/** How a cache of some size is cut into sets. */
export class Geometry {
  /** The pages of one set. */
  readonly ways: number;
  readonly setBytes: number;
  readonly sets: number;

  constructor(bytes: number) {
    const pages = Math.floor(bytes / PAGE_BYTES);
    this.sets = pages < 2 ? 0 : Math.ceil(pages / (1 + MOST_WAYS));
    this.ways = Math.max(1, Math.floor(pages / Math.max(1, this.sets)) - 1);
    this.setBytes = (1 + this.ways) * PAGE_BYTES;
  }

  setOf({ stripe, page }: PageKey): number {
    return mix(stripe, Math.floor(page / NEIGHBOURS)) % this.sets;
  }
}

/** Where a page lies within its set. */
export const offsetOfWay = (way: number): number => (1 + way) * PAGE_BYTES;

/** A view of a header, which may hold any bytes at all. */
export class CacheSet {
  private readonly words: Uint32Array;

  constructor(
    header: Buffer,
    private readonly ways: number,
  ) {
    this.words = new Uint32Array(header.buffer, header.byteOffset, ways * ENTRY_WORDS);
  }

  find({ stripe, page }: PageKey): number | undefined {
    const { words } = this;
    for (let way = 0, start = 0; way < this.ways; way++, start += ENTRY_WORDS) {
      if (words[start + PAGE] !== page || words[start] !== stripe[0] || !this.isUsed(way)) continue;
      if (stripe.every((word, index) => words[start + index] === word)) return way;
    }
    return undefined;
  }

  isSound(way: number, key: PageKey, data: Uint8Array): boolean {
    return this.get(way, CHECKSUM) === checksumOf(key, data);
  }

  isProtected(way: number): boolean {
    return this.get(way, STATE) === PROTECTED;
  }

  /** For a page that has been read again. The longest protected may go back on probation. */
  protect(way: number): void {
    this.renew(way, PROTECTED);
    let count = 0;
    for (let each = 0; each < this.ways; each++) if (this.isProtected(each)) count++;
    const oldest = count > PROTECTED_SHARE * this.ways ? this.oldest(PROTECTED) : undefined;
    if (oldest !== undefined) this.renew(oldest, ON_PROBATION);
  }

  /** Returns the way that the caller must put the data in. */
  place(key: PageKey, data: Uint8Array): number {
    const way = this.find(key) ?? this.firstEmpty() ?? this.oldest(ON_PROBATION) ?? 0;
    this.words.set([...key.stripe, key.page, checksumOf(key, data)], way * ENTRY_WORDS);
    this.renew(way, ON_PROBATION);
    return way;
  }

  private get(way: number, field: number): number {
    return this.words[way * ENTRY_WORDS + field] ?? 0;
  }

  private isUsed(way: number): boolean {
    return this.get(way, STATE) === ON_PROBATION || this.isProtected(way);
  }

  private firstEmpty(): number | undefined {
    for (let way = 0; way < this.ways; way++) if (!this.isUsed(way)) return way;
    return undefined;
  }

  private oldest(state: number): number | undefined {
    let found: number | undefined;
    for (let way = 0; way < this.ways; way++)
      if (this.get(way, STATE) === state && (found === undefined || this.get(way, AGE) > this.get(found, AGE)))
        found = way;
    return found;
  }

  private renew(way: number, state: number): void {
    for (let each = 0; each < this.ways; each++)
      this.words[each * ENTRY_WORDS + AGE] = each === way ? 0 : Math.min(2 ** 30, this.get(each, AGE) + 1);
    this.words[way * ENTRY_WORDS + STATE] = state;
  }
}
