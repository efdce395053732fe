// The read cache's pages in a local file. It keeps nothing in memory, and so starts at once at any size.
//
// Nothing is synced or locked. A page counts only if it passes its entry's checksum, so a crash, another size, another
// process or a failing disk can only cost hits.
import { join } from 'node:path';
import { PAGE_BYTES } from '../../codec/checksum.js';
import { ignoring } from '../../system/fault.js';
import type { OpenFile } from '../../system/files.js';
import { Semaphore } from '../../system/limits.js';
import { tolerating, type System } from '../../system/system.js';
import { CacheSet, Geometry, offsetOfWay, type PageKey } from './cache-set.js';

/** The name has the format's version. */
const FILE_NAME = 'reads-1.cache';
/** A disk that takes longer is slower than the pool. */
const PATIENCE_MS = 10;
/** After so many late reads in a row, the file is left alone for a while. */
const SHUNNED = { afterLateReads: 4, forMs: 2000 };
/** Of reads, and of changes. Past it the file is passed over, so a disk that hangs holds three threads and little memory. */
const MOST_PENDING = 64;
const READ_THREADS = 2;

interface Loaded {
  readonly set: CacheSet;
  readonly header: Buffer;
  readonly setByte: number;
}

/** Work on the file, of which only so much runs at once or waits. */
class Lane {
  private readonly turns: Semaphore;
  private pending = 0;

  constructor(
    private readonly system: System,
    threads: number,
  ) {
    this.turns = new Semaphore(threads);
  }

  get isFull(): boolean {
    return this.pending >= MOST_PENDING;
  }

  /** Undefined if there was no room for it, or it failed. */
  async run<T>(work: () => Promise<T>): Promise<T | undefined> {
    if (this.isFull) return undefined;
    this.pending++;
    const result = await this.turns.run(work).catch(tolerating(this.system, "using the read cache's file"));
    this.pending--;
    return result;
  }
}

export class DiskCache {
  private readonly geometry: Geometry;
  private readonly reads: Lane;
  private readonly changes: Lane;
  private file?: OpenFile;
  private lateReads = 0;
  private shunnedAtMs = -Infinity;

  /** It serves nothing until its file is open, which nobody waits for. */
  constructor(
    private readonly system: System,
    directory: string,
    bytes: number,
  ) {
    [this.geometry, this.reads, this.changes] = [
      new Geometry(bytes),
      new Lane(system, READ_THREADS),
      new Lane(system, 1),
    ];
    void this.open(directory, bytes).catch(tolerating(system, "opening the read cache's file"));
  }

  private get isShunned(): boolean {
    return this.system.clock.now() - this.shunnedAtMs < SHUNNED.forMs;
  }

  private get takesChanges(): boolean {
    return !!this.file && !this.isShunned && !this.changes.isFull;
  }

  /** Fills each page's buffer. False, and the buffers are of no use, unless it has them all and gives them in time. */
  read(pages: readonly { key: PageKey; into: Buffer }[]): Promise<boolean> {
    const { file, geometry, system } = this;
    if (!file || this.isShunned) return Promise.resolve(false);
    let isLate = false;
    const readAll = async () => {
      let loaded: Loaded | undefined;
      for (const { key, into } of pages) {
        if (isLate) return false;
        if (loaded?.setByte !== geometry.setOf(key) * geometry.setBytes) loaded = await this.load(file, key);
        if (!(await this.readPage(file, loaded, key, into))) return false;
      }
      return true;
    };
    return new Promise((resolve, reject) => {
      const cancel = system.clock.after(PATIENCE_MS, () => {
        isLate = true;
        if (++this.lateReads >= SHUNNED.afterLateReads) this.shunnedAtMs = system.clock.now();
        resolve(false);
      });
      const end = (isRead?: boolean) => {
        if (!isLate) this.lateReads = 0;
        resolve(isRead === true);
      };
      this.reads.run(readAll).finally(cancel).then(end, reject);
    });
  }

  keep(key: PageKey, data: Buffer): void {
    if (!this.takesChanges) return;
    const copy = Buffer.from(data);
    this.change(key, (set, file, setByte) => file.write([copy], setByte + offsetOfWay(set.place(key, copy))));
  }

  private async open(directory: string, bytes: number): Promise<void> {
    const [{ files }, path] = [this.system, join(directory, FILE_NAME)];
    await files.makeDirectory(directory);
    const file = (await files.open(path, 'update').catch(ignoring('NotFound'))) ?? (await files.open(path, 'create'));
    if ((await file.size()) > bytes) await file.truncate(bytes);
    if (this.geometry.sets > 0) this.file = file;
    else await file.close();
  }

  private async readPage(file: OpenFile, { set, setByte }: Loaded, key: PageKey, into: Buffer): Promise<boolean> {
    const way = set.find(key);
    if (way === undefined) return false;
    const readBytes = await file.read(into, setByte + offsetOfWay(way));
    if (readBytes < PAGE_BYTES || !set.isSound(way, key, into)) return false;
    if (!set.isProtected(way)) this.change(key, (now) => (now.find(key) === way ? now.protect(way) : undefined));
    return true;
  }

  private change(key: PageKey, edit: (set: CacheSet, file: OpenFile, setByte: number) => unknown): void {
    const { file } = this;
    if (!file || !this.takesChanges) return;
    void this.changes.run(async () => {
      const { set, header, setByte } = await this.load(file, key);
      await edit(set, file, setByte);
      await file.write([header], setByte);
    });
  }

  private async load(file: OpenFile, key: PageKey): Promise<Loaded> {
    const { geometry } = this;
    const [header, setByte] = [Buffer.alloc(PAGE_BYTES), geometry.setOf(key) * geometry.setBytes];
    await file.read(header, setByte);
    return { set: new CacheSet(header, geometry.ways), header, setByte };
  }
}
