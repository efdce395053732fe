// Format 2's home for blocks: one pool's share of its disk's container store.
import type { Layout } from '../../codec/layout.js';
import type { Span } from '../../pool/stripes/block-requests.js';
import type { StripeRange } from '../../protocol/stripe-set.js';
import type { BlockInfo } from '../../protocol/pool-methods.js';
import { bytesIn } from '../../protocol/stripe.js';
import type { DatasetId, PoolId, RunId } from '../../system/ids.js';
import { hexOf, keysUnder } from '../../system/tree/paged-tree.js';
import type { DiskContainers } from '../disk/disk-containers.js';
import { bucketOf, STRIPES_PER_BUCKET } from './block-home.js';
import type { BlockHome, BlockId, Bucket, CheckedBlock, WholeBlock } from './block-home.js';
import { BLOCK_TAG, blockIn, digestsIn, keyOf, labelOf, seqIn, slotIn } from './block-keys.js';

export class ContainedBlocks implements BlockHome {
  /** What all the pool's keys start with. */
  private readonly prefix: string;

  constructor(
    private readonly containers: DiskContainers,
    private readonly poolId: PoolId,
    private readonly code: Layout,
  ) {
    this.prefix = BLOCK_TAG + poolId;
  }

  write(block: BlockId, { digests, checksums, data }: CheckedBlock, isOffered = false): Promise<void> {
    const [key, label] = [keyOf(this.poolId, block), labelOf(this.code, digests)];
    return this.containers.use(async (store) => {
      await store.write(key, label, data, bytesIn(checksums));
      if (isOffered) await store.offer(key, bytesIn(checksums));
    });
  }

  read(block: BlockId, span: Span, isOffered?: boolean): Promise<Buffer> {
    return this.containers.use((store) => store.read(keyOf(this.poolId, block), span, isOffered));
  }

  async describe(block: BlockId): Promise<BlockInfo> {
    const { label, dataBytes } = await this.containers.use((store) => store.describe(keyOf(this.poolId, block)));
    return { blockBytes: dataBytes, digests: digestsIn(this.code, label) };
  }

  async recheck(block: BlockId): Promise<BlockInfo> {
    const { label, dataBytes } = await this.containers.use((store) => store.recheck(keyOf(this.poolId, block)));
    return { blockBytes: dataBytes, digests: digestsIn(this.code, label) };
  }

  async readWhole(block: BlockId): Promise<WholeBlock> {
    const { label, data } = await this.containers.use((store) => store.readWhole(keyOf(this.poolId, block)));
    return { blockBytes: data.length, digests: digestsIn(this.code, label), data };
  }

  makeDurable(): Promise<void> {
    return this.containers.use((store) => store.sync());
  }

  remove(block: BlockId): Promise<void> {
    return this.containers.use((store) => store.remove(keyOf(this.poolId, block)));
  }

  async datasetIds(): Promise<DatasetId[]> {
    const firsts = await this.firstOfEach(this.prefix, '', ({ stripe }) => `${stripe.owner}g`);
    return firsts.map(({ stripe }) => stripe.owner);
  }

  async buckets(datasetId: DatasetId, fromRun = ''): Promise<Bucket[]> {
    const pastBucket = ({ stripe }: BlockId) => past(stripe.run, (bucketOf(stripe).index + 1) * STRIPES_PER_BUCKET - 1);
    return (await this.firstOfEach(this.prefix + datasetId, fromRun, pastBucket)).map(({ stripe }) => bucketOf(stripe));
  }

  async blocksIn(owner: DatasetId, { run, start, end }: StripeRange): Promise<BlockId[]> {
    const prefix = this.prefix + owner;
    const range = { from: prefix + run + hexOf(start, 4), to: prefix + past(run, end - 1) };
    const keys = await this.containers.use((store) => store.list(range, Infinity));
    return keys.map((key) => ({ stripe: { owner, run, seq: seqIn(key) }, slot: slotIn(key) }));
  }

  /** Takes one look-up for each group of keys under the prefix. `next` gives what follows the prefix after a group. */
  private async firstOfEach(prefix: string, start: string, next: (first: BlockId) => string): Promise<BlockId[]> {
    const firsts: BlockId[] = [];
    for (let from = start; ;) {
      const range = keysUnder(prefix, from);
      const [key] = await this.containers.use((store) => store.list(range, 1));
      if (key === undefined) return firsts;
      firsts.push(blockIn(key));
      from = next(blockIn(key));
    }
  }
}

/** Sorts after each block of the stripe, and before those of the next. */
const past = (run: RunId, seq: number) => `${run}${hexOf(seq, 4)}g`;
