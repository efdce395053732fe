// One disk's copy of a pool's live lists in format 2: a file of parcels, to which each batch of changes adds one.
//
// Whatever prefix of the file can be read is an earlier state of the lists, which is safe to hold and which gossip brings
// up to date. The file is written anew once it has doubled.
import { versionsOf, type LiveLists } from '../../pool/lists/live-lists.js';
import { encodeEntry, ENTRY_HEAD_BYTES, lengthOf, splitEntries } from '../../protocol/journal-methods.js';
import { decodeParcel, encodeParcel } from '../../protocol/list-changes.js';
import type { ListSummary } from '../../protocol/pool-methods.js';
import { sleep } from '../../system/clock.js';
import { replaceFile, writeAndSync } from '../../system/durable.js';
import { Fault, ignoring } from '../../system/fault.js';
import type { Files } from '../../system/files.js';
import { Semaphore } from '../../system/limits.js';
import type { DataDisk } from '../disk/data-disk.js';

/** From the start of one sync to the next, however many volumes there are. */
const SPACING_MS = 100;
/** A small file is left to grow by this much. */
const SLACK_BYTES = 64 << 10;

/** What the file has, where this process has written all of it. */
interface Written {
  readonly entries: number;
  readonly bytes: number;
  /** The length at which the file is to be written anew. */
  readonly limitBytes: number;
  readonly versions: ListSummary['versions'];
  readonly tombstoneAdditions: number;
}

/** An agent's disks write the same lists anew at about the same time, so they share the work of encoding them. */
const lastEncoded = new WeakMap<LiveLists, { digest: string; entry: WeakRef<Buffer> }>();

function wholeEntryOf(lists: LiveLists): Buffer {
  const [last, { digest }] = [lastEncoded.get(lists), lists];
  const entry = (last?.digest === digest && last.entry.deref()) || encodeEntry(0, [encodeParcel(lists.everything())]);
  lastEncoded.set(lists, { digest, entry: new WeakRef(entry) });
  return entry;
}

/** Adds the file's lists to `lists`. False if there is no file. */
export async function readListLog(disk: DataDisk, path: string, lists: LiveLists): Promise<boolean> {
  const content = await disk.files.read(path).catch(ignoring('NotFound'));
  if (!content) return false;
  const entries = splitEntries(content, 0);
  for (const entry of entries) lists.take(decodeParcel(entry.subarray(ENTRY_HEAD_BYTES)));
  if (lengthOf(entries) < content.length)
    disk.system.log.warn({ path }, 'the live lists end early; other nodes will send the rest');
  return true;
}

export class ListLog {
  private readonly oneAtATime = new Semaphore(1);
  private readonly files: Files;
  private waiting?: Promise<void>;
  private savedAtMs = -Infinity;
  private savedDigest?: string;
  /** Undefined at a start and after a failure, when the cache may show entries that the disk lacks. */
  private written?: Written;

  constructor(
    private readonly disk: DataDisk,
    private readonly path: string,
    private readonly lists: LiveLists,
  ) {
    this.files = disk.filesRewrittenOnFailure();
  }

  /** Resolves once the disk has the lists as they are at the call, or later ones. */
  save(): Promise<void> {
    if (this.lists.digest === this.savedDigest) return Promise.resolve();
    return (this.waiting ??= this.oneAtATime.run(() => this.saveBatch()));
  }

  private async saveBatch(): Promise<void> {
    const { disk, lists } = this;
    const { clock } = disk.system;
    await sleep(clock, Math.max(0, this.savedAtMs + SPACING_MS - clock.now()));
    this.waiting = undefined;
    if (lists.digest === this.savedDigest) return;
    this.savedAtMs = clock.now();
    disk.expectWritable();
    const { written } = this;
    this.written = undefined;
    if (!written) return this.rewrite();
    if (written.bytes < written.limitBytes) return this.append(written);
    // A disk with no room for a second copy may still have room for a change.
    const isRewritten = await this.rewrite().then(() => true, ignoring('NoSpace'));
    if (!isRewritten) await this.append({ ...written, limitBytes: 2 * written.bytes });
  }

  private async rewrite(): Promise<void> {
    const { lists } = this;
    const [{ digest }, entry] = [lists, wholeEntryOf(lists)];
    const held = { versions: versionsOf(lists.all()), tombstoneAdditions: lists.tombstones.additions };
    await this.disk.expectPresent();
    await replaceFile(this.files, this.path, [entry]);
    this.savedDigest = digest;
    this.written = { ...held, entries: 1, bytes: entry.length, limitBytes: 2 * entry.length + SLACK_BYTES };
  }

  private async append({ entries, bytes, limitBytes, versions, tombstoneAdditions }: Written): Promise<void> {
    const { lists } = this;
    const [{ digest }, { additions }] = [lists, lists.tombstones];
    const parcel = { changes: lists.changesSince(versions), deleted: lists.tombstones.addedSince(tombstoneAdditions) };
    const entry = encodeEntry(entries, [encodeParcel(parcel)]);
    const file = await this.files.open(this.path, 'update');
    try {
      if ((await file.size()) !== bytes) throw new Fault('Unavailable', 'its live lists are not as it left them');
      const failure = await writeAndSync(file, [entry], bytes);
      if (failure) throw failure;
    } finally {
      await file.close();
    }
    this.savedDigest = digest;
    for (const { head } of parcel.changes) versions[head.owner] = head.version;
    const length = { entries: entries + 1, bytes: bytes + entry.length };
    this.written = { ...length, limitBytes, versions, tombstoneAdditions: additions };
  }
}
