import { createHash } from 'node:crypto';
import { poolSpec } from '../../src/crds/pool.js';
import { range } from '../../src/system/collections.js';

export const ZONE = 'topology.kubernetes.io/zone';
export const POOL_ID = 'a'.repeat(24);
export const idOf = (name) => createHash('sha256').update(name).digest('hex').slice(0, 24);
export const specFor = (code, rest = {}) => poolSpec.parse({ code, ...rest });

/** `sizes` has the number of nodes in each zone. */
export const nodeNames = (sizes) =>
  sizes.flatMap((size, zone) => range(size).map((node) => ({ name: `z${zone}-n${node}`, zone: `z${zone}` })));

export const offersFor = (sizes, capacityOf = () => 1e12) =>
  nodeNames(sizes).map(({ name, zone }, index) => ({
    id: idOf(name),
    node: name,
    zone,
    capacityBytes: capacityOf(index),
    state: 'up',
  }));

export const poolYaml = (spec, name = 'main') =>
  `apiVersion: unilrc.dev/v1alpha1\nkind: ErasurePool\nmetadata:\n  name: ${name}\nspec: ${JSON.stringify(spec)}\n`;

export function sourceOf(content) {
  let offset = 0;
  return async (into) => {
    const copied = content.copy(into, 0, offset);
    offset += copied;
    return copied;
  };
}
