// One disk's blocks in a few large files, with an index that those files alone can rebuild. It is the block store of
// format 2 (docs/format-2.md).
//
// A write or a removal is durable when it resolves. A read returns bytes that passed their checksums, or a Fault. A
// block is known by a key, whose meaning is the caller's.
//
//   write-queue.ts      gathers changes into batches
//   ledger.ts           orders the steps of a batch, a commit and a replay
//   container-files.ts  the containers; entry-header.ts has their format, and scan.ts finds their entries
//   container-index.ts  what the index says; index-file.ts stores it
import { PAGE_BYTES } from '../../codec/checksum.js';
import type { Span } from '../../pool/stripes/block-requests.js';
import { assert } from '../../system/assert.js';
import { Lru } from '../../system/collections.js';
import { Fault, faultOf, isFault } from '../../system/fault.js';
import { allFinished } from '../../system/limits.js';
import type { System } from '../../system/system.js';
import type { KeyRange } from '../../system/tree/paged-tree.js';
import type { Offers } from '../blocks/direct-blocks.js';
import { ContainerFiles, END_PAGE } from './container-files.js';
import { ContainerIndex } from './container-index.js';
import { checksumsOf, decodeHeader, isSamePosition, MAX_LABEL_BYTES } from './entry-header.js';
import type { Entry, Header, Place } from './entry-header.js';
import { DamagedIndex, IndexFile } from './index-file.js';
import { Ledger, type Change } from './ledger.js';
import { LIMITS, type Limits } from './limits.js';
import { ContainerScan } from './scan.js';
import { WriteQueue } from './write-queue.js';

const CACHED_HEADER_BYTES = 8 << 20;
/** What a cached header takes besides its label and checksums. */
const HEADER_OVERHEAD_BYTES = 600;

export interface OpenOptions {
  /** For a store that has thrown DamagedIndex, or whose index keeps giving I/O errors. It reads the header of every block. */
  readonly rebuildsIndex?: boolean;
  /** Gives up the blocks whose pages give I/O errors, where the store would otherwise refuse to open. */
  readonly skipsUnreadable?: boolean;
  readonly limits?: Limits;
  readonly offers?: Offers | undefined;
}

export class ContainerStore {
  private readonly ledger: Ledger;
  private readonly queue: WriteQueue;
  private readonly headers = new Lru<string, Header>(CACHED_HEADER_BYTES);
  /** Damaged entries of thin containers, so that upkeep does not read them again and again. */
  private readonly uncopyable = new Lru<string, true>(4096);

  private constructor(
    system: System,
    private readonly files: ContainerFiles,
    private readonly indexFile: IndexFile,
    private readonly index: ContainerIndex,
    private readonly limits: Limits,
    private readonly offers: Offers | undefined,
  ) {
    this.ledger = new Ledger(files, indexFile, index, limits);
    this.queue = new WriteQueue(system, this.ledger, limits);
  }

  /** The directory must exist by the first write. A disk that is full or read-only opens too, unless its index must be rebuilt. */
  static async open(system: System, directory: string, options: OpenOptions = {}): Promise<ContainerStore> {
    const { rebuildsIndex = false, skipsUnreadable = false, limits = LIMITS } = options;
    assert(limits.thinBytes < limits.containerBytes, 'a full container is not thin, or copying would never end');
    const indexFile = await IndexFile.open(system, directory, rebuildsIndex);
    let files: ContainerFiles | undefined;
    try {
      files = await ContainerFiles.open(system, directory, indexFile.covers.container);
      const index = await ContainerIndex.load(indexFile.tree, limits.thinBytes / PAGE_BYTES);
      const store = new ContainerStore(system, files, indexFile, index, limits, options.offers);
      await store.ledger.replay(new ContainerScan(files, skipsUnreadable));
      return store;
    } catch (error) {
      await Promise.all([files?.close(), indexFile.close()]);
      if (!(error instanceof DamagedIndex) || rebuildsIndex) throw error;
      system.log.warn({ directory }, 'the index is damaged, and is being rebuilt');
      return ContainerStore.open(system, directory, { ...options, rebuildsIndex: true });
    }
  }

  /** Replaces any block of that key. A crash leaves the old block or the whole new one. */
  write(key: string, label: Buffer, data: Buffer, checksums = checksumsOf(data)): Promise<void> {
    assertKey(key);
    assert(
      data.length % PAGE_BYTES === 0 && label.length <= MAX_LABEL_BYTES,
      'a block is whole pages and a short label',
    );
    return this.change({ key, entry: { key, label, checksums, data } });
  }

  /** Lets the addon answer even the first read of a block that has just been written with these checksums. It never fails. */
  async offer(key: string, checksums: Buffer): Promise<void> {
    const offer = this.offers?.begin(key);
    if (offer)
      await this.atPlaceOf(key, (place) => this.offerAt(place, checksums, offer))
        .catch(faultOf)
        .finally(offer);
  }

  /** The block's space goes back to the filesystem at once. It works on a full disk. After I/O errors a block may return. */
  remove(key: string): Promise<void> {
    assertKey(key);
    return this.change({ key });
  }

  /** With `isOffered`, the addon may answer later reads of the block. */
  read(key: string, { offset, length }: Span, isOffered = false): Promise<Buffer> {
    assert(offset % PAGE_BYTES === 0 && length % PAGE_BYTES === 0, 'a read is of whole pages, so that all is checked');
    const [first, pages] = [offset / PAGE_BYTES, length / PAGE_BYTES];
    const offer = isOffered ? this.offers?.begin(key) : undefined;
    const reading = this.atPlaceOf(key, async (place) => {
      if (first + pages > place.dataPages)
        throw new Fault('Invalid', `the block has only ${place.dataPages * PAGE_BYTES} bytes`);
      const [{ checksums }, data] = await Promise.all([this.headerAt(key, place), this.dataAt(place, first, pages)]);
      verified(data, checksums.subarray(4 * first, 4 * (first + pages)));
      if (offer) await this.offerAt(place, checksums, offer);
      return data;
    });
    return offer ? reading.finally(offer) : reading;
  }

  /** Reads the header from the disk too, as a scrub must. */
  readWhole(key: string): Promise<{ label: Buffer; data: Buffer }> {
    return this.atPlaceOf(key, (place) => this.entryAt(key, place));
  }

  describe(key: string): Promise<{ label: Buffer; dataBytes: number }> {
    return this.atPlaceOf(key, (place) => this.describeAt(key, place));
  }

  /** Like `describe`, but from the disk and not from the cache. */
  recheck(key: string): Promise<{ label: Buffer; dataBytes: number }> {
    return this.atPlaceOf(key, (place) => {
      this.headers.delete(nameOf(place));
      return this.describeAt(key, place);
    });
  }

  /** The first keys of the range, in order. There are fewer than `limit` only if the range has no more. */
  async list({ from, to }: KeyRange, limit: number): Promise<string[]> {
    const keys: string[] = [];
    while (keys.length < limit) {
      const found = await this.index.list({ from, to }, limit);
      for (const { key, place } of found) if (this.files.ids.has(place.container)) keys.push(key);
      const last = found[limit - 1];
      if (!last) break;
      from = `${last.key}00`;
    }
    return keys.slice(0, limit);
  }

  /** A block that was written just before a crash can be read before it is durable. After this, all are. */
  sync(): Promise<void> {
    return this.queue.exclusively(() => this.ledger.settle());
  }

  /** Makes the holes of removed blocks durable too, which nothing else waits for. */
  commit(): Promise<void> {
    return this.ledger.isCommitted ? Promise.resolve() : this.queue.exclusively(() => this.ledger.commit());
  }

  /** Has all that follows read from the disk, and the index's root written again, which uncovers or mends their damage. */
  distrustCaches(): void {
    this.headers.clear();
    this.offers?.withdrawAll();
    this.files.forgetReaders();
    this.indexFile.forgetNodes();
    if (this.files.ids.size > 0) this.ledger.askForCommit();
  }

  /** Whether a container that has blocks has been removed from outside. Opening the store again gives them up. */
  async hasLostFiles(): Promise<boolean> {
    return (await this.files.absent()).some((id) => !this.index.isEmpty(id) && this.files.ids.has(id));
  }

  /** One step of upkeep: a batch out of a thin container, or a commit. Undefined, with no I/O, if nothing is left to do. */
  async tidy(): Promise<'copied' | 'committed' | undefined> {
    const { container, page } = this.files.end;
    const mayBeEmptied = (id: string) =>
      (id !== container || page === END_PAGE) && this.files.ids.has(id) && !this.index.isEmpty(id);
    for (const id of [...this.index.thin].filter(mayBeEmptied)) if (await this.copyOutOf(id)) return 'copied';
    if (this.files.isOpenForWriting) await this.queue.exclusively(() => this.files.rest());
    if (this.ledger.isCommitted) return undefined;
    await this.commit();
    return 'committed';
  }

  /** Waits for the changes under way, and commits them so that the next start has nothing to replay. */
  async close(): Promise<void> {
    await this.queue.close();
    this.offers?.withdrawAll();
    await Promise.all([this.files.close(), this.indexFile.close()]);
  }

  private offerAt(place: Place, checksums: Buffer, offer: ReturnType<Offers['begin']>): Promise<void> {
    const positionBytes = (place.page + place.headerPages) * PAGE_BYTES;
    return this.files.reading(place.container, (file, fileName) => offer({ file, fileName, positionBytes, checksums }));
  }

  private change(change: Change): Promise<void> {
    return this.queue.add(change).finally(() => this.offers?.withdraw(change.key));
  }

  /** Returns whether it could do anything. A block that cannot be read holds its container until it is replaced. */
  private async copyOutOf(container: string): Promise<boolean> {
    const copies: Change[] = [];
    let bytes = 0;
    for (const key of await this.index.keysIn(container, this.limits.batchChanges)) {
      const place = await this.index.find(key);
      if (place?.container !== container || this.uncopyable.get(nameOf(place))) continue;
      const entry = await this.entryAt(key, place).catch(faultOf);
      if (isFault(entry, 'Damaged', 'NewerFormat')) this.uncopyable.set(nameOf(place), true);
      if (isFault(entry)) continue;
      copies.push({ key, entry, onlyFrom: place });
      if ((bytes += entry.data.length) >= this.limits.batchBytes) break;
    }
    await allFinished(copies.map((copy) => this.change(copy)));
    return copies.length > 0;
  }

  /** A block can be moved or removed, and its place punched out, while it is being read. That is no damage. */
  private async atPlaceOf<T>(key: string, read: (place: Place) => Promise<T>): Promise<T> {
    for (let place = await this.index.find(key); place && this.files.ids.has(place.container);) {
      const result = await read(place).catch(faultOf);
      if (!isFault(result)) return result;
      const now = await this.index.find(key);
      if (isSamePosition(place, now)) throw result;
      place = now;
    }
    throw new Fault('NotFound', 'it does not have the block');
  }

  private async describeAt(key: string, place: Place): Promise<{ label: Buffer; dataBytes: number }> {
    return { label: (await this.headerAt(key, place)).label, dataBytes: place.dataPages * PAGE_BYTES };
  }

  private async headerAt(key: string, place: Place): Promise<Header> {
    const name = nameOf(place);
    let header = this.headers.get(name);
    if (!header) {
      header = await this.readHeader(key, place);
      this.headers.set(name, header, HEADER_OVERHEAD_BYTES + header.label.length + header.checksums.length);
    }
    return header;
  }

  private async readHeader(key: string, place: Place): Promise<Header> {
    const header = decodeHeader(place, await this.files.read(place, place.headerPages));
    if (header.key !== key) throw new Fault('Damaged', "the block's header names another block");
    return header;
  }

  private async entryAt(key: string, place: Place): Promise<Entry> {
    const header = await this.readHeader(key, place);
    return { ...header, data: verified(await this.dataAt(place, 0, place.dataPages), header.checksums) };
  }

  private async dataAt({ container, page, headerPages }: Place, first: number, pages: number): Promise<Buffer> {
    const data = await this.files.read({ container, page: page + headerPages + first }, pages, true);
    if (data.length < pages * PAGE_BYTES) throw new Fault('Damaged', 'the block is cut short');
    return data;
  }
}

const nameOf = ({ container, page }: Place) => `${container}/${page}`;

function assertKey(key: string): void {
  assert(/^(?:[0-9a-f]{2}){1,64}$/.test(key), "a block's key is 1 to 64 bytes, in hex");
}

function verified(data: Buffer, checksums: Buffer): Buffer {
  if (!checksumsOf(data).equals(checksums)) throw new Fault('Damaged', 'the block fails its checksum');
  return data;
}
