// Which disk holds each slot of each stripe set. plan.ts makes a pool's first placement and replan.ts each later one;
// verify.ts refuses an unsafe placement, and margin.ts says what a stripe can still lose.
//
// Nothing here does I/O, and the same input gives the same plan. The controller and `unilrc plan` call the planner;
// every agent and client calls the verifier before it uses a placement. This file has the placement itself.
import { Code } from '../codec/code.js';
import { layoutOf } from '../codec/families.js';
import type { PlacementSpec } from '../crds/placement.js';
import { at, ensure, range, unique } from '../system/collections.js';
import type { DiskId, PoolId } from '../system/ids.js';

export interface Disk {
  readonly id: DiskId;
  readonly node: string;
  readonly zone: string;
}

export interface Move {
  readonly set: number;
  readonly slot: number;
  readonly from: Disk;
  readonly sinceEpoch: number;
}

export const codeOf = (spec: Pick<PlacementSpec, 'code' | 'family'>): Code =>
  new Code(layoutOf(spec.code, spec.family));

export function disksOf(spec: PlacementSpec): Disk[] {
  return spec.nodes.flatMap(({ name, zone, disks }) => disks.map((id) => ({ id, node: name, zone })));
}

/** A well-formed PlacementSpec, indexed for look-ups. It never changes, so what is derived from it is cached. */
export class Placement {
  readonly poolId: PoolId;
  readonly epoch: number;
  /** The storage format that may be written. */
  readonly format: number;
  readonly disks: readonly Disk[];
  /** The disk of each slot of each set. */
  readonly sets: readonly (readonly Disk[])[];
  readonly moves: readonly Move[];
  private readonly disksById: ReadonlyMap<DiskId, Disk>;
  private readonly sources: ReadonlyMap<number, Disk>;
  private readonly slotsByDisk = new Map<DiskId, number[][]>();
  private slotCounts?: ReadonlyMap<Disk, number>;

  constructor(
    readonly spec: PlacementSpec,
    readonly code: Code = codeOf(spec),
  ) {
    this.poolId = spec.poolId;
    this.epoch = spec.epoch;
    this.format = spec.format ?? 1;
    const disks = (this.disks = disksOf(spec));
    this.disksById = new Map(disks.map((disk) => [disk.id, disk]));
    this.sets = spec.sets.map((set) => set.map((index) => at(disks, index)));
    this.moves = spec.moves.map((move) => ({
      set: at(move, 0),
      slot: at(move, 1),
      from: at(disks, at(move, 2)),
      sinceEpoch: at(move, 3),
    }));
    this.sources = new Map(this.moves.map(({ set, slot, from }) => [set * code.n + slot, from]));
  }

  /** Whether some node holds several slots of a set. */
  get isCrowded(): boolean {
    return this.sets.some((set) => new Set(set.map(({ node }) => node)).size < set.length);
  }

  disk(id: DiskId): Disk | undefined {
    return this.disksById.get(id);
  }

  diskAt(set: number, slot: number): Disk {
    return at(at(this.sets, set), slot);
  }

  /** The disk that a moving slot is leaving. */
  source(set: number, slot: number): Disk | undefined {
    return this.sources.get(set * this.code.n + slot);
  }

  /** For each set, the slots that the disk holds. */
  slotsOf(diskId: DiskId): readonly (readonly number[])[] {
    return ensure(this.slotsByDisk, diskId, () =>
      range(this.sets.length).map((set) => this.slotsWhere(set, (disk) => disk.id === diskId)),
    );
  }

  slotsWhere(set: number, matches: (disk: Disk) => boolean): number[] {
    const slots: number[] = [];
    at(this.sets, set).forEach((disk, slot) => matches(disk) && slots.push(slot));
    return slots;
  }

  /** How many slots each disk holds over all sets; disks with none are left out. */
  loads(): ReadonlyMap<Disk, number> {
    if (this.slotCounts) return this.slotCounts;
    const loads = new Map<Disk, number>();
    for (const set of this.sets) for (const disk of set) loads.set(disk, (loads.get(disk) ?? 0) + 1);
    this.slotCounts = loads;
    return loads;
  }

  /** The zones of each local group. */
  groupZones(): string[][] {
    return this.code.groups.map((group) =>
      unique(group.map((slot) => at(this.spec.zones, at(this.code.zoneOfSlot, slot)))),
    );
  }
}
