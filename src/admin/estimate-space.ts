// What a code would cost for the data that a cluster really has, with its compression, snapshots and garbage.
import { dimensionsOf } from '../codec/shape.js';
import type { Pool } from '../crds/pool.js';
import { sum } from '../system/collections.js';
import { inBytes } from '../system/format.js';

export interface Estimate {
  /** Bytes stored before coding, for each byte of the volumes' data. */
  readonly storedPerByte: number;
  /** The data that this was measured on. */
  readonly logicalBytes: number;
  /** Disk for each byte under the code. */
  readonly space: number;
}

/** Undefined if no volume holds data yet. */
export function estimateFor(pools: readonly Pool[], code: { n: number; k: number }): Estimate | undefined {
  const logicalBytes = sum(pools.map(({ status }) => status?.space?.logicalBytes ?? 0));
  if (logicalBytes === 0) return undefined;
  const uncoded = ({ spec, status }: Pool) => {
    const { n, k } = dimensionsOf(spec.code);
    return ((status?.space?.rawBytes ?? 0) * k) / n;
  };
  const storedPerByte = sum(pools.map(uncoded)) / logicalBytes;
  return { storedPerByte, logicalBytes, space: (storedPerByte * code.n) / code.k };
}

export const describeEstimate = ({ n, k }: { n: number; k: number }, { logicalBytes, space }: Estimate): string =>
  `Going by the ${inBytes(logicalBytes)} in this cluster's volumes, with their compression, snapshots and garbage, ${k}-of-${n} takes ${space.toFixed(2)} times the data's size.`;
