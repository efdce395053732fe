// A block's key and label in a container store. docs/format-2.md has the layout.
import type { Layout } from '../../codec/layout.js';
import { bytesIn } from '../../protocol/stripe.js';
import { range } from '../../system/collections.js';
import { Fault } from '../../system/fault.js';
import { asId, type PoolId } from '../../system/ids.js';
import { hexOf } from '../../system/tree/paged-tree.js';
import type { BlockId } from './block-home.js';

/** The first byte of a block's key. Other values are for other contents of the store. */
export const BLOCK_TAG = '00';
const FAMILY_BYTES = 16;

export const keyOf = (poolId: PoolId, { stripe: { owner, run, seq }, slot }: BlockId): string =>
  BLOCK_TAG + poolId + owner + run + hexOf(seq, 4) + hexOf(slot, 2);

export const seqIn = (key: string): number => parseInt(key.slice(74, 82), 16);
export const slotIn = (key: string): number => parseInt(key.slice(82), 16);

export function blockIn(key: string): BlockId & { poolId: PoolId } {
  const stripe = { owner: asId<'volume'>(key.slice(26, 50)), run: asId<'run'>(key.slice(50, 74)), seq: seqIn(key) };
  return { poolId: asId(key.slice(2, 26)), stripe, slot: slotIn(key) };
}

export function labelOf({ family }: Layout, digests: readonly number[]): Buffer {
  const label = Buffer.alloc(FAMILY_BYTES + 4 * digests.length);
  label.write(family, 0, FAMILY_BYTES);
  bytesIn(Uint32Array.from(digests)).copy(label, FAMILY_BYTES);
  return label;
}

export function digestsIn({ family, n }: Layout, label: Buffer): number[] {
  if (label.length !== FAMILY_BYTES + 4 * n || label.toString('latin1', 0, FAMILY_BYTES).split('\0')[0] !== family)
    throw new Fault('Damaged', "the block's header names another code");
  return range(n).map((slot) => label.readUInt32LE(FAMILY_BYTES + 4 * slot));
}
