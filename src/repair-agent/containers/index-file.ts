// The nodes of a disk's index, in one file, and the record that names their root and the pages in use.
//
// A page is written only while no root that a crash could leave needs it. A node's address has its checksum, so one
// that is damaged, stale or misplaced is noticed.
import { join } from 'node:path';
import * as z from 'zod';
import { crc32c } from '../../codec/checksum.js';
import { natural } from '../../crds/kind.js';
import { RecordFormat } from '../../protocol/record-format.js';
import { Lru } from '../../system/collections.js';
import { Fault, ignoring, isFault } from '../../system/fault.js';
import type { OpenFile } from '../../system/files.js';
import { tolerating, type System } from '../../system/system.js';
import type { NodeWriter } from '../../system/tree/node-store.js';
import { NODE_BYTES } from '../../system/tree/node.js';
import { hexOf, PagedTree } from '../../system/tree/paged-tree.js';
import type { Position } from './entry-header.js';
import { PageAllocator } from './page-allocator.js';

const CACHED_NODES = 4096;

/** An I/O error is taken for lasting damage once it has gone on for this long. */
export const PASSING_ERROR_MS = 600_000;

const rootRecord = z.object({
  root: z
    .string()
    .regex(/^[0-9a-f]{16}$/)
    .optional(),
  usedPages: z.base64(),
  /** The tree has every entry of the containers that lies before this position, and no other. */
  covers: z.object({ container: z.string().regex(/^([0-9a-f]{24})?$/), page: natural }),
});
type RootRecord = z.infer<typeof rootRecord>;
const ROOT = new RecordFormat('index-root', 2, rootRecord);
const EMPTY: RootRecord = { usedPages: '', covers: { container: '', page: 0 } };

/** The blocks themselves may all be sound, so this does not count as their loss. The index must be rebuilt. */
export class DamagedIndex extends Fault {
  constructor(readonly directory: string) {
    super('Unreachable', "its disk's index is damaged");
  }
}

const pageOf = (address: string) => parseInt(address.slice(0, 8), 16);
const addressOf = (page: number, node: Buffer) => hexOf(page, 4) + hexOf(crc32c(node), 4);

export class IndexFile {
  readonly tree: PagedTree;
  private readonly pages: PageAllocator;
  private readonly cache = new Lru<string, Buffer>(CACHED_NODES);
  /** The pages of the last commit, if it failed. It may have taken effect all the same. */
  private readonly doubtfulPages: number[] = [];
  /** By address: since when each read of a node has failed. */
  private readonly unreadableSinceMs = new Lru<string, number>(1024);

  private constructor(
    private readonly system: System,
    private readonly directory: string,
    private reader: OpenFile | undefined,
    private saved: RootRecord,
  ) {
    this.tree = new PagedTree({ read: (address) => this.read(address) }, saved.root);
    this.pages = new PageAllocator(Buffer.from(saved.usedPages, 'base64'));
  }

  /** The index is empty, and covers nothing, if it is `discarded` or its root is missing or damaged. */
  static async open(system: System, directory: string, discarded: boolean): Promise<IndexFile> {
    const { files } = system;
    const path = join(directory, 'root');
    const saved = await ROOT.read(files, path).catch(discarded ? ignoring('Damaged', 'Failed') : ignoring('Damaged'));
    // A crash during the rebuild must not bring this root back: it knows nothing of what has been done since.
    if (discarded) await files.remove(path).then(() => files.syncDirectory(directory));
    const reader = await files.open(join(directory, 'index'), 'read').catch(ignoring('NotFound'));
    return new IndexFile(system, directory, reader, (discarded ? undefined : saved) ?? EMPTY);
  }

  get covers(): Position {
    return this.saved.covers;
  }

  async commit(covers: Position): Promise<void> {
    if (this.doubtfulPages.length > 0) {
      // Undoes the commit that failed, so that failures in a row do not take ever more pages.
      await this.writeRoot(this.saved);
      this.pages.free(this.doubtfulPages.splice(0));
    }
    const written = new Map<string, Buffer>();
    const released: number[] = [];
    const writer: NodeWriter = {
      read: async (address) => written.get(address) ?? this.read(address),
      write: (node) => {
        const address = addressOf(this.pages.take(), node);
        written.set(address, node);
        return address;
      },
      release: (address) => released.push(pageOf(address)),
    };
    const save = async (root: string | undefined) => {
      for (const address of written.keys()) this.doubtfulPages.push(pageOf(address));
      await this.writeNodes(written);
      const record = { root, usedPages: this.pages.without(released).toString('base64'), covers };
      await this.writeRoot(record);
      this.saved = record;
    };
    await this.tree.commit(writer, save).catch((error: unknown) => {
      if (this.doubtfulPages.length === 0) this.pages.free([...written.keys()].map(pageOf));
      throw error;
    });
    this.doubtfulPages.length = 0;
    this.pages.free(released);
  }

  forgetNodes(): void {
    this.cache.clear();
  }

  async close(): Promise<void> {
    await this.reader?.close().catch(tolerating(this.system, 'closing an index', 'Unreachable'));
  }

  private async read(address: string): Promise<Buffer> {
    const cached = this.cache.get(address);
    if (cached) return cached;
    const node = Buffer.alloc(NODE_BYTES);
    await this.reader?.read(node, pageOf(address) * NODE_BYTES).catch((error: unknown) => {
      const now = this.system.clock.now();
      const lasts =
        isFault(error, 'Failed') && now - this.unreadableSinceMs.ensure(address, () => now) >= PASSING_ERROR_MS;
      throw lasts ? new DamagedIndex(this.directory) : error;
    });
    this.unreadableSinceMs.delete(address);
    if (addressOf(pageOf(address), node) !== address) throw new DamagedIndex(this.directory);
    this.cache.set(address, node);
    return node;
  }

  private writeRoot(record: RootRecord): Promise<void> {
    return ROOT.write(this.system.files, join(this.directory, 'root'), record);
  }

  private async writeNodes(nodes: ReadonlyMap<string, Buffer>): Promise<void> {
    const { files } = this.system;
    const path = join(this.directory, 'index');
    const file = await files.open(path, this.reader ? 'update' : 'create');
    try {
      // The last process may have died before its root's name was synced. The root before that needs other pages.
      await files.syncDirectory(this.directory);
      this.reader ??= await files.open(path, 'read');
      for (const { page, run } of inRuns(nodes)) await file.write(run, page * NODE_BYTES);
      await file.sync();
    } finally {
      await file.close();
    }
    for (const [address, node] of nodes) this.cache.set(address, node);
  }
}

/** Nodes of consecutive pages, so that each run is one write. */
function inRuns(nodes: ReadonlyMap<string, Buffer>): { page: number; run: Buffer[] }[] {
  const runs: { page: number; run: Buffer[] }[] = [];
  for (const [address, node] of nodes) {
    const last = runs.at(-1);
    if (last && last.page + last.run.length === pageOf(address)) last.run.push(node);
    else runs.push({ page: pageOf(address), run: [node] });
  }
  return runs;
}
