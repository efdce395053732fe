// Turns a placement that the planner has worked on into a PlacementSpec, in a canonical order.
import type { PlacementSpec } from '../crds/placement.js';
import { byName, groupBy, must, unique } from '../system/collections.js';
import type { Disk, Move } from './placement.js';

/** A placement being worked on. It refers to disks directly, where a spec has their numbers. */
export interface Draft {
  readonly zones: string[];
  readonly sets: Disk[][];
  readonly moves: Move[];
}

type Heading = Pick<PlacementSpec, 'poolId' | 'epoch' | 'family' | 'code' | 'format' | 'maxBlocksPerNode'>;

/** `disks` must have each disk that the draft names. A node's zone is that of its first disk there. */
export function specOf(heading: Heading, { zones, sets, moves }: Draft, disks: readonly Disk[]): PlacementSpec {
  const nodes = [...groupBy(disks, ({ node }) => node)]
    .map(([name, own]) => ({ name, zone: must(own[0]).zone, disks: unique(own.map(({ id }) => id)).sort() }))
    .sort((a, b) => byName(a.zone, b.zone) || byName(a.name, b.name));
  const numbers = new Map(nodes.flatMap((node) => node.disks).map((id, index) => [id, index]));
  const numberOf = (disk: Disk) => must(numbers.get(disk.id), `disk ${disk.id}`);
  return {
    ...heading,
    zones,
    nodes,
    sets: sets.map((set) => set.map(numberOf)),
    moves: moves
      .toSorted((a, b) => a.set - b.set || a.slot - b.slot)
      .map(({ set, slot, from, sinceEpoch }) => [set, slot, numberOf(from), sinceEpoch]),
  };
}
