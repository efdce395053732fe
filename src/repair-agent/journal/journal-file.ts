// One copy of a journal: a header page, then entries. docs/formats.md has the layout.
import { crc32c } from '../../codec/checksum.js';
import { lengthOf, splitEntries, type CopyInfo } from '../../protocol/journal-methods.js';
import { assert } from '../../system/assert.js';
import { writeAndSync } from '../../system/durable.js';
import { Fault, isFault, messageOf } from '../../system/fault.js';
import type { Files, OpenFile } from '../../system/files.js';
import { asId, type RunId } from '../../system/ids.js';
import type { EndOffer, JournalEnd } from '../../wire/journal-ends.js';

const MAGIC = 'ULRCJRNL';
const VERSION = 1;
const OFFSET = { version: 8, label: 12, run: 54, first: 66, synced: 72, checksum: 78, end: 82 };
const HEADER_BYTES = 4096;
/**
 * Zeros are written ahead of small appends, so that later syncs find the space allocated and have no metadata to write.
 */
const ZEROS = Buffer.alloc(256 << 10);
const SMALL_BYTES = ZEROS.length / 8;

export class JournalFile implements CopyInfo {
  next: number;
  bytes = 0;
  private markedBytes = 0;
  private zeroedToBytes = 0;

  /** `label` is the pool, the volume and the member, in hex. */
  private constructor(
    private readonly file: OpenFile,
    private readonly label: string,
    readonly run: RunId,
    readonly first: number,
  ) {
    this.next = first;
  }

  static async create(files: Files, path: string, label: string, run: RunId, first: number): Promise<JournalFile> {
    return new JournalFile(await files.open(path, 'create'), label, run, first);
  }

  static async open(files: Files, path: string, label: string): Promise<JournalFile> {
    const file = await files.open(path, 'update').catch(throwReadFailure);
    try {
      const content = Buffer.alloc(Math.max(HEADER_BYTES, await file.size().catch(throwReadFailure)));
      await file.read(content, 0).catch(throwReadFailure);
      const { run, first, synced } = decodeHeader(content, label);
      const copy = new JournalFile(file, label, run, first);
      const entries = splitEntries(content.subarray(HEADER_BYTES), first);
      [copy.next, copy.bytes, copy.markedBytes] = [first + entries.length, lengthOf(entries), synced];
      // A bad entry after the synced mark is a torn append. A bad entry before the mark was acknowledged, and so is
      // damage.
      if (copy.bytes < synced) throw new Fault('Damaged', `its copy of the journal is damaged at entry ${copy.next}`);
      if (HEADER_BYTES + copy.bytes < content.length) await file.truncate(HEADER_BYTES + copy.bytes);
      // The previous agent process may have died between a write and its sync.
      await copy.sync();
      return copy;
    } catch (error) {
      await file.close();
      throw error;
    }
  }

  /** Durable only after `sync`. */
  async add(entries: readonly Buffer[]): Promise<void> {
    const offsetBytes = this.bytes;
    await this.file.write(entries, HEADER_BYTES + offsetBytes);
    this.advanceEnd(entries, offsetBytes);
  }

  /** Durable when it resolves. */
  async append(entries: readonly Buffer[]): Promise<void> {
    const [offsetBytes, length] = [this.bytes, lengthOf(entries)];
    const zeros = offsetBytes + length > this.zeroedToBytes && length < SMALL_BYTES;
    const failure = await writeAndSync(this.file, zeros ? [...entries, ZEROS] : entries, HEADER_BYTES + offsetBytes);
    if (failure) throwSyncFailure(failure);
    this.advanceEnd(entries, offsetBytes);
    if (zeros) this.zeroedToBytes = this.bytes + ZEROS.length;
  }

  /** Small appends past the zeros are kept back, so that `append` writes more. */
  offer(fileName: string): EndOffer {
    const { file, next, bytes, zeroedToBytes } = this;
    const [positionBytes, smallLimitBytes] = [HEADER_BYTES + bytes, HEADER_BYTES + zeroedToBytes];
    return { file, fileName, next, positionBytes, smallBytes: SMALL_BYTES, smallLimitBytes };
  }

  /** Takes in the entries that were appended and synced while its end was lent. */
  moveEnd({ next, positionBytes }: JournalEnd): void {
    assert(next >= this.next && positionBytes >= HEADER_BYTES + this.bytes, "a journal copy's end never moves back");
    [this.next, this.bytes] = [next, positionBytes - HEADER_BYTES];
  }

  sync(): Promise<void> {
    return this.file.sync().catch(throwSyncFailure);
  }

  /**
   * Writes the synced mark: the header's record of how many bytes of entries are durable. Appends leave it alone, since
   * each would otherwise write in two places.
   */
  async markSynced(): Promise<void> {
    if (this.markedBytes === this.bytes && this.bytes > 0) return;
    assert(this.markedBytes <= this.bytes, "a journal copy's synced mark never moves back");
    const header = Buffer.alloc(OFFSET.end);
    header.write(MAGIC);
    header.writeUInt32LE(VERSION, OFFSET.version);
    header.write(this.label + this.run, OFFSET.label, 'hex');
    header.writeUIntLE(this.first, OFFSET.first, 6);
    header.writeUIntLE(this.bytes, OFFSET.synced, 6);
    header.writeUInt32LE(crc32c(header.subarray(0, OFFSET.checksum)), OFFSET.checksum);
    await this.file.write([header], 0);
    this.markedBytes = this.bytes;
  }

  async read(offsetBytes: number, mostBytes: number): Promise<Buffer> {
    const data = Buffer.allocUnsafe(Math.max(0, Math.min(mostBytes, this.bytes - offsetBytes)));
    return data.subarray(0, await this.file.read(data, HEADER_BYTES + offsetBytes));
  }

  close(): Promise<void> {
    return this.file.close();
  }

  private advanceEnd(entries: readonly Buffer[], offsetBytes: number): void {
    assert(offsetBytes === this.bytes, 'entries are written at the end of a journal copy, one batch at a time');
    this.next += entries.length;
    this.bytes += lengthOf(entries);
  }
}

export const syncFailure = (error: unknown): Fault =>
  new Fault('Damaged', `its journal could not be synced: ${messageOf(error)}`);

/** A failed sync makes the copy Damaged whatever the cause, since a retry could succeed without writing anything. */
function throwSyncFailure(error: unknown): never {
  // A sync that timed out has not failed yet. If it fails later, queuedFiles refuses to open the copy again.
  if (isFault(error, 'Unreachable')) throw error;
  throw syncFailure(error);
}

/** A read error becomes Unavailable, not Damaged: it may be temporary, and it leaves the copy unchanged. */
export function throwReadFailure(error: unknown): never {
  throw isFault(error, 'Failed') ? new Fault('Unavailable', `its journal could not be read: ${error.message}`) : error;
}

function decodeHeader(header: Buffer, label: string) {
  const intact = header.readUInt32LE(OFFSET.checksum) === crc32c(header.subarray(0, OFFSET.checksum));
  if (!intact || header.toString('latin1', 0, MAGIC.length) !== MAGIC)
    throw new Fault('Damaged', "its journal's header is damaged");
  const version = header.readUInt32LE(OFFSET.version);
  if (version > VERSION)
    throw new Fault('NewerFormat', `the journal has format ${version}, and this release reads up to ${VERSION}`);
  if (header.toString('hex', OFFSET.label, OFFSET.run) !== label)
    throw new Fault('Damaged', 'its copy is of another journal');
  const run = asId<'run'>(header.toString('hex', OFFSET.run, OFFSET.first));
  return { run, first: header.readUIntLE(OFFSET.first, 6), synced: header.readUIntLE(OFFSET.synced, 6) };
}
