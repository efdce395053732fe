// What a BlockStore needs from a place that keeps blocks. block-files.ts is that of format 1, and contained-blocks.ts
// that of format 2.
import type { Span } from '../../pool/stripes/block-requests.js';
import type { StripeRange } from '../../protocol/stripe-set.js';
import type { BlockInfo } from '../../protocol/pool-methods.js';
import type { StripeId } from '../../protocol/stripe.js';
import type { DatasetId, RunId } from '../../system/ids.js';

export const STRIPES_PER_BUCKET = 1024;

export interface BlockId {
  readonly stripe: StripeId;
  readonly slot: number;
}

/** Consecutive stripes of one run, whose blocks are listed together. `owner` is the dataset's id. */
export interface Bucket {
  readonly owner: DatasetId;
  readonly run: RunId;
  readonly index: number;
}

export const bucketOf = ({ owner, run, seq }: StripeId): Bucket => ({
  owner,
  run,
  index: Math.floor(seq / STRIPES_PER_BUCKET),
});

export const bucketName = ({ owner, run, index }: Bucket): string => `${owner}/${run}-${index}`;

export const blockName = ({ stripe, slot }: BlockId): string => `${bucketName(bucketOf(stripe))}/${stripe.seq}.${slot}`;

export interface WholeBlock extends BlockInfo {
  readonly data: Buffer;
}

export interface CheckedBlock {
  readonly digests: readonly number[];
  /** The CRC32C of each page of the data. */
  readonly checksums: Uint32Array;
  readonly data: Buffer;
}

/** One pool's blocks on one disk. A read returns bytes that passed their checksums, or throws. */
export interface BlockHome {
  /** Durable when it resolves. A crash leaves the whole block or none of it. */
  write(block: BlockId, content: CheckedBlock): Promise<void>;
  /** With `isOffered`, the addon may answer later reads of the block. */
  read(block: BlockId, span: Span, isOffered?: boolean): Promise<Buffer>;
  describe(block: BlockId): Promise<BlockInfo>;
  /** Reads the header from the disk, and not from a cache. */
  recheck(block: BlockId): Promise<BlockInfo>;
  /** Like `recheck`, with the data. */
  readWhole(block: BlockId): Promise<WholeBlock>;
  /** For a block that the previous agent process may have written and not synced. */
  makeDurable(block: BlockId): Promise<void>;
  remove(block: BlockId): Promise<void>;
  datasetIds(): Promise<DatasetId[]>;
  buckets(datasetId: DatasetId, fromRun?: RunId): Promise<Bucket[]>;
  blocksIn(datasetId: DatasetId, range: StripeRange): Promise<BlockId[]>;
}
