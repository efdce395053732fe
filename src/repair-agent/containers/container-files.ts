// A disk's containers: appending to the newest, reading any, and giving space back. It knows nothing of the index.
//
// No position is written twice with different bytes. So a write that timed out and lands late harms nothing, and a
// header that was read once stays true.
import { join } from 'node:path';
import { PAGE_BYTES } from '../../codec/checksum.js';
import { groupBy, must } from '../../system/collections.js';
import { writeAndSync } from '../../system/durable.js';
import { FILE_FAULTS, ignoring } from '../../system/fault.js';
import type { OpenFile } from '../../system/files.js';
import { allocate } from '../../system/memory.js';
import { tolerating, type System } from '../../system/system.js';
import { hexOf } from '../../system/tree/paged-tree.js';
import { OpenBlocks } from '../blocks/open-blocks.js';
import { encodeHeader, pagesOf, type Entry, type Place, type Position } from './entry-header.js';

/** As a position's page: past all that the container has. */
export const END_PAGE = 2 ** 32;

/** Such a read is a repair's, a scrub's or a scan's. The page cache would copy it, and drop small reads' pages for it. */
const LONG_PAGES = 64;

/** An entry as it lies in its container. */
export interface EntryBytes {
  readonly position: Position;
  readonly bytes: Buffer;
}

export const isContainerName = (name: string): boolean => /^[0-9a-f]{24}$/.test(name);

const countIn = (container: string) => parseInt(container.slice(0, 8), 16) || 0;

export class ContainerFiles {
  /** The container that takes appends. Only the process that made a container appends to it. */
  private active?: { readonly id: string; file?: OpenFile; pages: number };
  private readonly readers: OpenBlocks<{ file: OpenFile }>;
  /** Containers with holes that a power cut could fill again. */
  private readonly punched = new Set<string>();

  private constructor(
    private readonly system: System,
    private readonly directory: string,
    /** The containers that are on the disk, or may be. */
    readonly ids: Set<string>,
    private newest: string,
  ) {
    this.readers = new OpenBlocks(system);
  }

  /** New containers will sort after `lastKnown`, which may have been deleted. */
  static async open(system: System, directory: string, lastKnown: string): Promise<ContainerFiles> {
    const ids = (await system.files.list(directory)).filter(isContainerName).sort();
    const last = ids.at(-1) ?? '';
    return new ContainerFiles(system, directory, new Set(ids), last > lastKnown ? last : lastKnown);
  }

  /** Every entry so far lies before this position, and every later one will not. */
  get end(): Position {
    return { container: this.newest, page: this.active?.pages ?? END_PAGE };
  }

  /** The containers of `ids` that the directory lacks. */
  async absent(): Promise<string[]> {
    const names = new Set(await this.system.files.list(this.directory));
    return [...this.ids].filter((id) => !names.has(id));
  }

  /** Starts a container unless there is one with fewer than `maxPages`. `onNew` is called before the file exists. */
  async prepare(maxPages: number, onNew: (id: string) => void): Promise<void> {
    const { active } = this;
    if (active && active.pages < maxPages) {
      active.file ??= await this.system.files.open(this.pathOf(active.id), 'update').catch(ignoring('NotFound'));
      if (active.file) return;
    }
    await this.closeActive();
    const id = (this.newest = hexOf(countIn(this.newest) + 1, 4) + this.system.randomBytes(8).toString('hex'));
    this.ids.add(id);
    onNew(id);
    this.active = { id, file: await this.system.files.open(this.pathOf(id), 'create'), pages: 0 };
    await this.system.files.syncDirectory(this.directory).catch((error: unknown) => this.abandon(error));
  }

  /** One write and one sync for all the entries. Call `prepare` first. */
  async append(entries: readonly Entry[]): Promise<Place[]> {
    const active = must(this.active);
    const buffers: Buffer[] = [];
    let page = active.pages;
    const places = entries.map((entry) => {
      const position = { container: active.id, page };
      const header = encodeHeader(entry, position, active.pages);
      const place = { ...position, headerPages: header.length / PAGE_BYTES, dataPages: entry.data.length / PAGE_BYTES };
      buffers.push(header, entry.data);
      page += pagesOf(place);
      return place;
    });
    await writeDurably(must(active.file), buffers, active.pages).catch((error: unknown) => this.abandon(error));
    active.pages = page;
    return places;
  }

  /** Returns fewer bytes where the container ends sooner. With `pastCache`, a long read passes by the page cache. */
  read({ container, page }: Position, pages: number, pastCache = false): Promise<Buffer> {
    return this.reading(container, async (file) => {
      const bytes = allocate(pages * PAGE_BYTES);
      if (pastCache && pages >= LONG_PAGES && (await file.readPastCache?.(bytes, page * PAGE_BYTES))) return bytes;
      return bytes.subarray(0, await file.read(bytes, page * PAGE_BYTES));
    });
  }

  /** The file is open until `work` has ended. */
  reading<T>(container: string, work: (file: OpenFile, path: string) => Promise<T> | T): Promise<T> {
    const path = this.pathOf(container);
    const open = async () => ({ file: await this.system.files.open(path, 'read') });
    return this.readers.use(path, open, ({ file }) => work(file, path));
  }

  /** Makes entries durable that may be only in the page cache. After a failed sync, another sync would not do that. */
  async writeAgain(entries: readonly EntryBytes[]): Promise<void> {
    for (const [container, own] of groupBy(entries, ({ position }) => position.container)) {
      await this.updating(container, async (file) => {
        for (const { position, bytes } of own) await file.write([bytes], position.page * PAGE_BYTES);
        await file.sync();
      });
    }
  }

  /** Never fails. Space that cannot be given back now comes back when its container is deleted. */
  async punch(places: readonly Place[]): Promise<void> {
    for (const [container, own] of groupBy(places, (place) => place.container)) {
      this.punched.add(container);
      await this.updating(container, async (file) => {
        for (const place of own) await file.punchHole(place.page * PAGE_BYTES, pagesOf(place) * PAGE_BYTES);
      }).catch(tolerating(this.system, "freeing a block's space", 'NotFound', 'Unreachable'));
    }
  }

  async syncHoles(): Promise<void> {
    for (const container of this.punched) {
      this.punched.delete(container);
      await this.updating(container, (file) => file.sync()).catch(
        tolerating(this.system, 'syncing freed space', 'NotFound', 'Unreachable'),
      );
    }
  }

  async delete(containers: readonly string[]): Promise<void> {
    if (containers.length === 0) return;
    for (const container of containers) {
      this.readers.forget(this.pathOf(container));
      await this.system.files.remove(this.pathOf(container));
      this.ids.delete(container);
    }
    await this.system.files.syncDirectory(this.directory);
  }

  get isOpenForWriting(): boolean {
    return this.active?.file !== undefined;
  }

  /** Closes the newest container until the next append. A file that is open for writing keeps a disk from being made read-only. */
  async rest(): Promise<void> {
    const { file } = this.active ?? {};
    if (this.active) this.active.file = undefined;
    await file?.close().catch(tolerating(this.system, 'closing a container', 'Unreachable'));
  }

  forgetReaders(): void {
    this.readers.clear();
  }

  async close(): Promise<void> {
    this.readers.clear();
    await this.closeActive();
  }

  /** Nothing may follow a batch that failed: a replay trusts every batch of a container but the last. */
  private async abandon(error: unknown): Promise<never> {
    const { id, file, pages } = must(this.active);
    await file?.truncate(pages * PAGE_BYTES).catch(ignoring(...FILE_FAULTS));
    await this.closeActive();
    if (pages === 0) await this.system.files.remove(this.pathOf(id)).catch(ignoring(...FILE_FAULTS));
    throw error;
  }

  private async closeActive(): Promise<void> {
    const closing = this.rest();
    this.active = undefined;
    await closing;
  }

  private async updating(container: string, change: (file: OpenFile) => Promise<void>): Promise<void> {
    const file = await this.system.files.open(this.pathOf(container), 'update');
    await change(file).finally(() => file.close());
  }

  private pathOf(container: string): string {
    return join(this.directory, container);
  }
}

async function writeDurably(file: OpenFile, buffers: readonly Buffer[], page: number): Promise<void> {
  const failure = await writeAndSync(file, buffers, page * PAGE_BYTES, { pastCache: true });
  if (failure) throw failure;
}
