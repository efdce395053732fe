// When a pool may begin to write a newer storage format.
import type { StorageNode } from '../../crds/node.js';
import type { PlacementSpec } from '../../crds/placement.js';

export interface Readers {
  /** What the installation allows. Holding it back keeps a rollback possible. */
  readonly maxFormat: number;
  readonly agents: ReadonlyMap<string, StorageNode>;
  isDead(node: string): boolean;
  /** What each live engine reads. */
  readonly engineFormats: readonly number[];
}

/**
 * The newest format that every agent and engine reads. A dead agent counts while it is in the placement, since it may return as it
 * was. Undefined stands for 1, which leaves the placement as the first release wrote it.
 */
export function formatFor(spec: PlacementSpec, readers: Readers): number | undefined {
  const { maxFormat, agents } = readers;
  const nodes = [...spec.nodes.map(({ name }) => name), ...[...agents.keys()].filter((node) => !readers.isDead(node))];
  const common = Math.min(
    maxFormat,
    ...readers.engineFormats,
    ...nodes.map((node) => agents.get(node)?.spec.format ?? 1),
  );
  return common > (spec.format ?? 1) ? common : spec.format;
}
