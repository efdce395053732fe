// What an engine keeps on its own node, so that after a restart it has every write that it acknowledged.
import { dirname, join } from 'node:path';
import * as z from 'zod';
import { id, natural } from '../../crds/kind.js';
import { ErasureNode } from '../../crds/node.js';
import { placementSpec } from '../../crds/placement.js';
import { ErasurePool } from '../../crds/pool.js';
import { compression, member, origin } from '../../crds/volume.js';
import { entryHead, lengthOf, splitEntries } from '../../protocol/journal-methods.js';
import { RecordFormat } from '../../protocol/record-format.js';
import { must } from '../../system/collections.js';
import { makeDirectories } from '../../system/durable.js';
import { Fault, ignoring } from '../../system/fault.js';
import type { Files, OpenFile } from '../../system/files.js';
import { Semaphore } from '../../system/limits.js';
import { holding } from '../../system/memory.js';
import { tolerating, type System } from '../../system/system.js';
import { decodeRecord, fillRecord, type JournalRecord } from '../journal/records.js';
import type { InlineWrites } from './inline-writes.js';
import type { Segment } from './segment.js';

const state = z.object({
  /** The tenure. The field has the name that format 1 gave it. */
  claim: z.object({ id: id.volume, epoch: natural, token: id.token }),
  /** The writes are not synced, so they can be trusted only while the kernel that took them is running. */
  boot: z.string(),
  restarts: natural,
  size: natural,
  origin: origin.optional(),
  compression: compression.optional(),
  encrypted: z.boolean().optional(),
  /** The journal's members: two sets while they change. */
  sets: z.array(z.array(member)),
  /** Enough to reach the agents without the API server. */
  sketch: z.object({
    pool: ErasurePool.schema,
    placement: placementSpec,
    nodes: z.array(ErasureNode.schema),
    atMs: z.number().optional(),
  }),
});
export type EngineState = z.infer<typeof state>;

const STATE = new RecordFormat('engine', 1, state);

/** One tenure's directory, locked until `close` or `discard`. */
export class LocalFiles {
  state?: EngineState;
  private closed = false;
  private readonly saving = new Semaphore(1);

  private constructor(
    private readonly system: System,
    readonly path: string,
    private readonly lock: OpenFile,
  ) {}

  private get files(): Files {
    return this.system.files;
  }

  /** Undefined if another process holds the lock. `root` must exist. */
  static async open(system: System, root: string, path: string): Promise<LocalFiles | undefined> {
    const { files } = system;
    await makeDirectories(files, root, path);
    const lock = await files.open(join(path, 'lock'), 'create');
    if (!lock.tryLock()) return lock.close().then(() => undefined);
    const local = new LocalFiles(system, path, lock);
    local.state = await STATE.read(files, join(path, 'state')).catch(ignoring('Damaged'));
    return local;
  }

  save(change: Partial<EngineState>): Promise<void> {
    return this.saving.run(async () => {
      if (this.closed) throw new Fault('Stopped', 'the local files have been given up');
      const next = { ...must(this.state), ...change };
      await STATE.write(this.files, join(this.path, 'state'), next);
      this.state = next;
    });
  }

  async readWrites(): Promise<JournalRecord[]> {
    const records: JournalRecord[][] = [];
    for (const name of await this.writeFiles()) {
      records.push(splitEntries(await this.files.read(join(this.path, name)), 0).map(decodeRecord));
    }
    return records.flat();
  }

  /** Removes the files of every segment but these. */
  async keepWrites(segments: readonly number[]): Promise<void> {
    for (const name of await this.writeFiles())
      if (!segments.includes(parseInt(name))) await this.files.remove(join(this.path, name));
  }

  writesOf(segment: Segment, inline: InlineWrites): SegmentFile {
    return new SegmentFile(this.system, join(this.path, `${segment.number}.writes`), segment, inline);
  }

  /** Removes the files durably, so that nothing can resume the tenure. */
  async discard(): Promise<void> {
    await this.saving.run(async () => {
      this.closed = true;
      await this.files.remove(join(this.path, 'state'));
      await this.files.syncDirectory(this.path).catch(ignoring('NotFound'));
      await this.files.remove(this.path);
    });
    await this.files.removeIfEmpty(dirname(this.path));
    await this.close();
  }

  close(): Promise<void> {
    this.closed = true;
    return this.saving.run(() => this.lock.close());
  }

  private async writeFiles(): Promise<string[]> {
    return (await this.files.list(this.path)).filter((name) => /^\d+\.writes$/.test(name));
  }
}

/** The local copy of one segment's writes, kept until the segment's seal is committed. */
export class SegmentFile {
  private file?: OpenFile;
  private savedExtents = 0;
  private entries = 0;
  private bytes = 0;
  private closed = false;
  private last: Promise<void> = Promise.resolve();
  private next?: Promise<void>;

  constructor(
    private readonly system: System,
    private readonly path: string,
    private readonly segment: Segment,
    private readonly inline: InlineWrites,
  ) {}

  /** Resolves once the file has all that the segment has now. After one failure, every call fails. */
  save(): Promise<void> {
    return (this.next ??= this.last = this.last.then(() => this.write()));
  }

  /** The segment's memory may be reused once this resolves. It also removes a file that an earlier run wrote. */
  async remove(): Promise<void> {
    this.closed = true;
    await this.close();
    await this.system.files.remove(this.path).catch(tolerating(this.system, "removing a segment's local file"));
  }

  async close(): Promise<void> {
    // The writes that the file missed have gone to the journal, so this is the only report of its failure.
    await this.last.catch(tolerating(this.system, "writing a segment's local file"));
    await this.file?.close().catch(tolerating(this.system, "closing a segment's local file"));
  }

  private async write(): Promise<void> {
    this.next = undefined;
    const endIndex = this.segment.extents.length;
    if (this.closed || endIndex === this.savedExtents) return;
    const record = fillRecord(this.segment, this.savedExtents, endIndex);
    const entry = [entryHead(this.entries, record), ...record];
    const [entryBytes, { clock, files }] = [lengthOf(entry), this.system];
    if (!this.file || !this.inline.tryWrite(clock, this.file, entry, this.bytes, entryBytes))
      await holding(record, async () => {
        this.file ??= await files.open(this.path, 'create');
        await this.file.write(entry, this.bytes);
      });
    [this.savedExtents, this.entries, this.bytes] = [endIndex, this.entries + 1, this.bytes + entryBytes];
  }
}
