// One pool's blocks on one disk. They are files in format 1, and entries of the disk's containers in format 2. While
// migration.ts moves them from the one home to the other, this file makes the two look like one.
//
// A write is atomic and durable. A read returns bytes that passed their checksums, or a Fault. A damaged block is kept
// and reported, never removed here.
//
// A PoolShard owns each store. The store knows nothing of placements or live lists, so its callers decide what may be
// written and removed.
import { PAGE_BYTES, pageChecksums } from '../../codec/checksum.js';
import type { Layout } from '../../codec/layout.js';
import type { Span } from '../../pool/stripes/block-requests.js';
import type { StripeRange } from '../../protocol/stripe-set.js';
import type { BlockInfo } from '../../protocol/pool-methods.js';
import { digestOf } from '../../protocol/stripe.js';
import { assert } from '../../system/assert.js';
import { Lru, must } from '../../system/collections.js';
import { Fault, faultOf, ignoring, isFault } from '../../system/fault.js';
import type { DatasetId, PoolId, RunId } from '../../system/ids.js';
import { KeyedLock } from '../../system/limits.js';
import { free } from '../../system/memory.js';
import type { System } from '../../system/system.js';
import type { DataDisk } from '../disk/data-disk.js';
import type { WriteIntent } from '../disk/free-space.js';
import { BlockFiles } from './block-files.js';
import { blockName, bucketName, type BlockHome, type BlockId, type Bucket, type WholeBlock } from './block-home.js';
import { ContainedBlocks } from './contained-blocks.js';

export interface ListedBlock extends BlockId {
  readonly damaged: boolean;
}

export class BlockStore {
  /** Called after anything that may change how a listing shows the block. */
  onChange?: (block: BlockId) => void;
  readonly files: BlockFiles;
  /** Cleared by the migration, once it has found none left. */
  mayHaveFiles = true;
  private contained?: ContainedBlocks;
  /** By name: blocks that failed a check. Each is kept for its good pages until a rebuilt block replaces it. */
  private readonly damaged = new Lru<string, 'corrupt' | 'unreadable'>(65_536);
  /** By name: a block's writes, removals and move take turns. `holds` does not confirm a block during one. */
  private readonly changes = new KeyedLock();
  private fileWritesUnderWay = 0;
  private hasWarnedOfNewerFormat = false;

  constructor(
    /** Its logger names the pool and the disk. */
    readonly system: System,
    readonly disk: DataDisk,
    private readonly poolId: PoolId,
    private readonly code: Layout,
    private readonly onDamage: (block: BlockId) => void,
  ) {
    this.files = new BlockFiles(system, disk, poolId, code);
  }

  /** How many removals are best made together. In containers they share a sync. */
  get removalsAtOnce(): number {
    return this.containers ? 128 : 4;
  }

  /** Whether a block may still become a file. */
  get writesFiles(): boolean {
    return !this.containers || this.fileWritesUnderWay > 0;
  }

  /** Durable when it resolves. A crash leaves the whole block or none of it. */
  async write(block: BlockId, digests: readonly number[], data: Buffer, intent: WriteIntent): Promise<void> {
    if (data.length === 0 || data.length % PAGE_BYTES !== 0 || digests.length !== this.code.n) {
      throw new Fault('Invalid', `a block is whole pages of 4 KiB, and comes with ${this.code.n} digests`);
    }
    assert(block.slot < this.code.n, "a block's slot is one of its code's");
    const content = { digests, checksums: pageChecksums(data), data };
    if (digestOf(content.checksums) !== digests[block.slot])
      throw new Fault('Damaged', "the block does not match its stripe's checksums");
    const store = async () => {
      if (this.containers) {
        await this.containers.write(
          block,
          content,
          intent.purpose !== 'repair' && this.code.dataSlots.includes(block.slot),
        );
        // The file may be a wrong block that a scrub is correcting, and must never stand in for this one.
        if (this.mayHaveFiles) await this.files.removeForGood(block);
        return;
      }
      this.fileWritesUnderWay++;
      await this.files.write(block, content).finally(() => this.fileWritesUnderWay--);
    };
    await this.disk.withRoomFor(data.length, intent, () => this.changing(block, store));
  }

  read(block: BlockId, span: Span, isOffered?: boolean): Promise<Buffer> {
    const isWhole = span.offset % PAGE_BYTES === 0 && span.length % PAGE_BYTES === 0;
    assert(isWhole, 'a read is of whole pages, so that all is checked');
    return this.use(block, (home) => home.read(block, span, isOffered));
  }

  describe(block: BlockId): Promise<BlockInfo> {
    return this.use(block, (home) => home.describe(block));
  }

  readWhole(block: BlockId): Promise<WholeBlock> {
    return this.use(block, (home) => home.readWhole(block));
  }

  /** With `verify`, true means that another copy may be deleted: the block was read in full, and is durable. */
  async holds(block: BlockId, verify: boolean): Promise<boolean> {
    const name = blockName(block);
    const seemsHeld = () => !this.damaged.get(name) && !(verify && this.changes.isHeld(name));
    const check = async () => {
      const home = await this.use(block, async (each) => {
        await (verify ? each.readWhole(block) : each.recheck(block));
        return each;
      });
      if (verify) await home.makeDurable(block);
      return seemsHeld();
    };
    if (this.damaged.get(name) === 'unreadable') await this.retryUnreadable(block);
    if (!seemsHeld()) return false;
    return check().catch((error: unknown) => {
      // A disk that does not answer may still have the block, so that is not reported as a loss.
      if (faultOf(error).code === 'Unreachable') throw error;
      return false;
    });
  }

  remove(block: BlockId): Promise<void> {
    return this.changing(block, async () => {
      for (const home of this.homes) await home.remove(block);
    });
  }

  /** Moves a block's file into the containers, and returns its length. A crash leaves one copy or two. */
  moveToContainers(block: BlockId): Promise<number> {
    const containers = must(this.containers);
    return this.changes.run(blockName(block), async () => {
      let moved = await containers.readWhole(block).catch(ignoring('NotFound', 'Damaged'));
      if (moved) await containers.makeDurable();
      else {
        const whole = (moved = await this.noting(block, this.files.readWhole(block)));
        const copy = () => containers.write(block, { ...whole, checksums: pageChecksums(whole.data) });
        await this.disk.withRoomFor(whole.blockBytes, { purpose: 'upkeep' }, copy);
      }
      await this.files.remove(block);
      this.noteSound(block);
      free(moved.data);
      return moved.blockBytes;
    });
  }

  datasetIds(): Promise<DatasetId[]> {
    return this.listBoth((home) => home.datasetIds(), String);
  }

  buckets(datasetId: DatasetId, fromRun?: RunId): Promise<Bucket[]> {
    return this.listBoth((home) => home.buckets(datasetId, fromRun), bucketName);
  }

  async blocksIn(datasetId: DatasetId, range: StripeRange): Promise<ListedBlock[]> {
    const blocks = await this.listBoth((home) => home.blocksIn(datasetId, range), blockName);
    const isDamaged = (block: BlockId) => this.damaged.size > 0 && this.damaged.get(blockName(block)) !== undefined;
    return blocks.map((block) => ({ stripe: block.stripe, slot: block.slot, damaged: isDamaged(block) }));
  }

  /** Removes the directory of a bucket, or of a dataset given by its id, if there is one and it is empty. */
  async prune(target: Bucket | DatasetId): Promise<void> {
    if (this.mayHaveFiles) await this.files.prune(target);
  }

  /** After this, no power cut brings back a removed block, or takes its space again. */
  async syncRemovals(): Promise<void> {
    await this.files.syncRemovals();
    await this.disk.containers?.use((store) => store.commit());
  }

  close(): void {
    this.files.close();
  }

  private get containers(): ContainedBlocks | undefined {
    const { containers } = this.disk;
    return (this.contained ??= containers && new ContainedBlocks(containers, this.poolId, this.code));
  }

  /** In the direction in which blocks move, so that a listing of each in turn misses none. */
  private get homes(): BlockHome[] {
    return [...(this.mayHaveFiles ? [this.files] : []), ...(this.containers ? [this.containers] : [])];
  }

  private async listBoth<T>(list: (home: BlockHome) => Promise<T[]>, nameOf: (item: T) => string): Promise<T[]> {
    const inFiles = this.mayHaveFiles ? await list(this.files) : [];
    const inContainers = this.containers ? await list(this.containers) : [];
    if (inFiles.length === 0 || inContainers.length === 0) return inFiles.concat(inContainers);
    const names = new Set(inContainers.map(nameOf));
    return inContainers.concat(inFiles.filter((item) => !names.has(nameOf(item))));
  }

  /**
   * Reads a block again that gave an I/O error, since the error may have been temporary. If such errors hit several
   * zones, the block could not be rebuilt, and would otherwise count as lost for good.
   */
  private async retryUnreadable(block: BlockId): Promise<void> {
    const outcome = await this.readWhole(block).catch(faultOf);
    if (!isFault(outcome)) this.noteSound(block);
  }

  private noteSound(block: BlockId): void {
    if (this.damaged.get(blockName(block)) === undefined) return;
    this.damaged.delete(blockName(block));
    this.onChange?.(block);
  }

  private changing(block: BlockId, change: () => Promise<void>): Promise<void> {
    const name = blockName(block);
    return this.changes.run(name, async () => {
      try {
        await change();
        this.damaged.delete(name);
      } finally {
        this.onChange?.(block);
      }
    });
  }

  private use<T>(block: BlockId, work: (home: BlockHome) => Promise<T>): Promise<T> {
    const { containers, mayHaveFiles } = this;
    if (containers && !mayHaveFiles) return this.noting(block, work(containers));
    const inEither = async () =>
      (containers && (await work(containers).catch(ignoring('NotFound', 'Unreachable')))) ??
      work(this.files).catch((error: unknown) => {
        // It may have been moved since the first try. If the containers are out of reach, this says so.
        if (isFault(error, 'NotFound') && this.containers) return work(this.containers);
        throw error;
      });
    return this.noting(block, inEither());
  }

  /** Records the damage that a read finds. */
  private async noting<T>(block: BlockId, read: Promise<T>): Promise<T> {
    try {
      return await read;
    } catch (error) {
      const name = blockName(block);
      if (isFault(error, 'NotFound')) throw new Fault('NotFound', 'it does not have the block');
      if (isFault(error, 'NewerFormat') && !this.hasWarnedOfNewerFormat) {
        this.system.log.warn({ block: name, error: error.message }, 'some blocks need a later release of unilrc');
        this.hasWarnedOfNewerFormat = true;
      }
      const known = this.damaged.get(name);
      if (isFault(error, 'Damaged', 'Failed') && known !== 'corrupt')
        this.damaged.set(name, error.code === 'Damaged' ? 'corrupt' : 'unreadable');
      if (isFault(error, 'Damaged', 'Failed') && !known) {
        this.system.log.warn({ block: name, error: error.message }, 'a block is damaged, and will be rebuilt');
        this.disk.health.noteError(error.message);
        this.onChange?.(block);
        this.onDamage(block);
      }
      throw error;
    }
  }
}
