// Format 1's home for blocks: a file for each, and a directory for each bucket as the only index. block-format.ts has a
// file's layout, and open-blocks.ts the cache of open files.
import { dirname, join } from 'node:path';
import { PAGE_BYTES, pageChecksums } from '../../codec/checksum.js';
import type { Layout } from '../../codec/layout.js';
import type { Span } from '../../pool/stripes/block-requests.js';
import type { StripeRange } from '../../protocol/stripe-set.js';
import type { BlockInfo } from '../../protocol/pool-methods.js';
import { bytesIn } from '../../protocol/stripe.js';
import { Lru } from '../../system/collections.js';
import { makeDirectories, replaceFile, syncTree } from '../../system/durable.js';
import { Fault, ignoring } from '../../system/fault.js';
import { asId, isId, type DatasetId, type PoolId } from '../../system/ids.js';
import { tolerating, type System } from '../../system/system.js';
import type { DataDisk } from '../disk/data-disk.js';
import { claimedHeaderBytes, decodeHeader, encodeHeader, type BlockLabel } from './block-format.js';
import { blockName, bucketName, STRIPES_PER_BUCKET } from './block-home.js';
import type { BlockHome, BlockId, Bucket, CheckedBlock, WholeBlock } from './block-home.js';
import { OpenBlocks, type OpenBlock } from './open-blocks.js';

export class BlockFiles implements BlockHome {
  private readonly root: string;
  private readonly openBlocks: OpenBlocks;
  private readonly directories = new Lru<string, Promise<void>>(1024);

  constructor(
    private readonly system: System,
    private readonly disk: DataDisk,
    private readonly poolId: PoolId,
    private readonly code: Layout,
  ) {
    this.root = join(disk.poolPath(poolId), 'blocks');
    this.openBlocks = new OpenBlocks(system);
  }

  write(block: BlockId, { digests, checksums, data }: CheckedBlock): Promise<void> {
    const { files } = this.disk;
    const content = [encodeHeader(this.labelOf(block), digests, checksums), data];
    return this.changing(block, async (path) => {
      await this.directories.ensure(dirname(path), () => makeDirectories(files, this.disk.path, dirname(path)));
      await replaceFile(files, path, content, this.disk.temporaryPath());
    });
  }

  read(block: BlockId, { offset, length }: Span): Promise<Buffer> {
    return this.use(block, async ({ file, header }) => {
      if (offset + length > header.blockBytes)
        throw new Fault('Invalid', `the block has only ${header.blockBytes} bytes`);
      const data = Buffer.allocUnsafe(length);
      if ((await file.read(data, header.dataOffsetBytes + offset)) < length)
        throw new Fault('Damaged', 'the block is cut short');
      const expected = header.checksums.subarray((4 * offset) / PAGE_BYTES, (4 * (offset + length)) / PAGE_BYTES);
      if (!bytesIn(pageChecksums(data)).equals(expected)) throw new Fault('Damaged', 'the block fails its checksum');
      return data;
    });
  }

  describe(block: BlockId): Promise<BlockInfo> {
    return this.use(block, ({ header: { blockBytes, digests } }) => ({ blockBytes, digests }));
  }

  recheck(block: BlockId): Promise<BlockInfo> {
    this.openBlocks.forget(this.pathOf(block));
    return this.describe(block);
  }

  async readWhole(block: BlockId): Promise<WholeBlock> {
    const info = await this.recheck(block);
    return { ...info, data: await this.read(block, { offset: 0, length: info.blockBytes }) };
  }

  /** The file was synced before it got its name. */
  makeDurable(block: BlockId): Promise<void> {
    return this.disk.files.syncDirectory(dirname(this.pathOf(block)));
  }

  /** A power cut may undo it. */
  remove(block: BlockId): Promise<void> {
    return this.changing(block, (path) => this.disk.files.remove(path));
  }

  /** Writes nothing if there is no such file. */
  async removeForGood(block: BlockId): Promise<void> {
    const file = await this.disk.files.open(this.pathOf(block), 'read').catch(ignoring('NotFound'));
    if (!file) return;
    await file.close();
    await this.remove(block);
    await this.makeDurable(block).catch(ignoring('NotFound'));
  }

  syncRemovals(): Promise<void> {
    return syncTree(this.disk.files, this.root, 2);
  }

  async datasetIds(): Promise<DatasetId[]> {
    return (await this.disk.files.list(this.root)).filter(isId<'volume' | 'object'>);
  }

  async buckets(datasetId: DatasetId, fromRun = ''): Promise<Bucket[]> {
    return (await this.disk.files.list(join(this.root, datasetId))).flatMap((name) => {
      const [, run, index] = /^([0-9a-f]{24})-(0|[1-9]\d{0,6})$/.exec(name) ?? [];
      return run && run >= fromRun ? [{ owner: datasetId, run: asId<'run'>(run), index: Number(index) }] : [];
    });
  }

  async blocksIn(owner: DatasetId, { run, start, end }: StripeRange): Promise<BlockId[]> {
    const blocks: BlockId[] = [];
    for (let index = Math.floor(start / STRIPES_PER_BUCKET); index * STRIPES_PER_BUCKET < end; index++) {
      for (const name of await this.disk.files.list(join(this.root, bucketName({ owner, run, index })))) {
        const [seq = NaN, slot = NaN] = /^(0|[1-9]\d*)\.(0|[1-9]\d*)$/.exec(name)?.slice(1).map(Number) ?? [];
        const isWanted = Math.floor(seq / STRIPES_PER_BUCKET) === index && seq >= start && seq < end;
        if (isWanted && slot < this.code.n) blocks.push({ stripe: { owner, run, seq }, slot });
      }
    }
    return blocks;
  }

  /** Removes the directory of a bucket, or of a dataset given by its id, if the directory is empty. */
  async prune(target: Bucket | DatasetId): Promise<void> {
    const path = join(this.root, typeof target === 'string' ? target : bucketName(target));
    this.directories.delete(path);
    await this.disk.files
      .removeIfEmpty(path)
      .catch(tolerating(this.system, 'removing an empty directory', 'Unreachable'));
  }

  close(): void {
    this.openBlocks.clear();
  }

  private async changing(block: BlockId, change: (path: string) => Promise<void>): Promise<void> {
    const path = this.pathOf(block);
    try {
      await change(path);
    } catch (error) {
      // Forget which directories exist: the failure may be that one is missing, or was removed by hand.
      this.directories.clear();
      throw error;
    } finally {
      this.openBlocks.forget(path);
    }
  }

  private use<T>(block: BlockId, work: (open: OpenBlock) => Promise<T> | T): Promise<T> {
    const path = this.pathOf(block);
    return this.openBlocks.use(path, () => this.openBlock(block, path), work);
  }

  private async openBlock(block: BlockId, path: string): Promise<OpenBlock> {
    const file = await this.disk.files.open(path, 'read');
    try {
      const readStart = async (lengthBytes: number) => {
        const start = Buffer.allocUnsafe(lengthBytes);
        return start.subarray(0, await file.read(start, 0));
      };
      const page = await readStart(PAGE_BYTES);
      const lengthBytes = claimedHeaderBytes(this.code.n, page);
      return {
        file,
        header: decodeHeader(this.labelOf(block), lengthBytes > PAGE_BYTES ? await readStart(lengthBytes) : page),
      };
    } catch (error) {
      await file.close();
      throw error;
    }
  }

  private labelOf({ stripe, slot }: BlockId): BlockLabel {
    return { pool: this.poolId, family: this.code.family, n: this.code.n, stripe, slot };
  }

  private pathOf(block: BlockId): string {
    return `${this.root}/${blockName(block)}`;
  }
}
