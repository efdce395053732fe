// The next placement of a pool. It moves the slots whose disks must be emptied, and gives new disks their share.
import type { PlacementSpec } from '../crds/placement.js';
import type { PoolSpec } from '../crds/pool.js';
import { sameContent } from '../crds/store.js';
import { at, byName, groupBy, leastBy, must, range, unique } from '../system/collections.js';
import { count, listed } from '../system/format.js';
import type { DiskId } from '../system/ids.js';
import { assignZone } from './assign-zone.js';
import { balanceZone } from './balance.js';
import { specOf } from './draft.js';
import { hostsByZone, type Host, type Offer } from './offer.js';
import type { Disk, Move, Placement } from './placement.js';
import { rankZones, setCountFor } from './plan.js';
import { nodesNeeded } from './shortage.js';
import type { Refusal } from './verify.js';

export interface Replanned {
  /** The previous spec itself, if nothing changed. */
  readonly spec: PlacementSpec;
  /** Says which slots should move and have nowhere to go. */
  readonly stuck?: Refusal;
}

/** Moves that only even the load wait while there are this many, which keeps the resource small. */
const MAX_MOVES = 8192;

/** A disk of the previous placement that is not among the offers counts as lost. With `paused`, no move begins. */
export function replan(
  previous: Placement,
  pool: PoolSpec,
  offers: readonly Offer[],
  isFinished: (move: Move) => boolean = () => false,
  paused = false,
): Replanned {
  const planner = new Replanner(previous, pool, offers, isFinished);
  if (!paused) {
    const zones = range(previous.code.zones);
    planner.splitSets();
    for (const zone of zones) planner.replaceDisksIn(zone);
    for (const zone of zones) planner.evenZone(zone);
  }
  const spec = planner.spec();
  const unchanged = sameContent({ ...spec, epoch: previous.epoch }, previous.spec);
  return { spec: unchanged ? previous.spec : spec, stuck: planner.stuck() };
}

class Replanner {
  private readonly offers: Map<DiskId, Offer>;
  private readonly hosts: Map<string, Host[]>;
  private readonly zones: string[];
  private readonly sets: Disk[][];
  private readonly moves: Map<string, Move>;
  private readonly loads: Map<DiskId, number>;
  /** Disks that had slots before this plan. */
  private readonly used: ReadonlySet<DiskId>;
  private readonly strandedDisks = new Set<Disk>();

  constructor(
    private readonly previous: Placement,
    private readonly pool: PoolSpec,
    offers: readonly Offer[],
    isFinished: (move: Move) => boolean,
  ) {
    this.offers = new Map(offers.map((offer) => [offer.id, offer]));
    this.loads = new Map([...previous.loads()].map(([disk, load]) => [disk.id, load]));
    this.used = new Set(this.loads.keys());
    // A node has one zone, so one that was relabelled takes nothing until it has been emptied.
    const zoneOfNode = new Map([...previous.loads().keys()].map((disk) => [disk.node, disk.zone]));
    const fits = (offer: Offer) => (zoneOfNode.get(offer.node) ?? offer.zone) === offer.zone;
    const staysInZone = (offer: Offer) => !this.used.has(offer.id) || previous.disk(offer.id)?.zone === offer.zone;
    this.hosts = hostsByZone(offers.filter((offer) => fits(offer) && staysInZone(offer)));
    // A disk that has turned up on another node of its zone keeps its slots.
    const located = new Map(
      previous.disks.map((disk) => {
        const offer = this.offers.get(disk.id);
        return [disk, offer?.zone === disk.zone && fits(offer) ? offer : disk];
      }),
    );
    this.zones = [...previous.spec.zones];
    this.sets = previous.sets.map((set) => set.map((disk) => must(located.get(disk))));
    this.moves = new Map(
      previous.moves.filter((move) => !isFinished(move)).map((move) => [`${move.set}/${move.slot}`, move]),
    );
  }

  /**
   * Doubles the sets of a pool that has outgrown them. A stripe's set is a remainder modulo the number of sets, so
   * appending a copy of every set leaves each block on its disk.
   */
  splitSets(): void {
    const hosts = this.zones.flatMap((zone) => (this.hosts.has(zone) ? [must(this.hosts.get(zone))] : []));
    if (this.moves.size > 0 || hosts.length < this.zones.length) return;
    while (this.sets.length * 2 < setCountFor(this.previous.code.n, hosts)) {
      this.sets.push(...this.sets.map((set) => [...set]));
      for (const [id, load] of this.loads) this.loads.set(id, 2 * load);
    }
  }

  /** Evens out a zone's load, unless one of its disks is away or being replaced: then the shares would change again. */
  evenZone(zone: number): void {
    const slots = this.slotsIn(zone);
    const hosts = this.hosts.get(at(this.zones, zone)) ?? [];
    const up = new Set(hosts.flatMap(({ disks }) => disks.map(({ id }) => id)));
    const isSteady = ({ slot, from }: Move) => !slots.includes(slot) || up.has(from.id);
    if (![...this.moves.values()].every(isSteady)) return;
    if (!this.sets.every((set) => slots.every((slot) => up.has(at(set, slot).id)))) return;
    const isMoving = (set: number, slot: number) => this.moves.has(`${set}/${slot}`);
    for (const { set, slot, to } of balanceZone({ sets: this.sets, slots, hosts, isMoving })) {
      if (this.moves.size >= MAX_MOVES) return;
      this.move(set, slot, to);
    }
  }

  replaceDisksIn(zone: number): void {
    const slots = this.slotsIn(zone);
    if (this.moveToSpareZone(zone, slots)) return;
    const hosts = this.hosts.get(at(this.zones, zone)) ?? [];
    const eachSlot = (visit: (set: number, slot: number) => void) => {
      for (const set of this.sets.keys()) for (const slot of slots) visit(set, slot);
    };
    // A new disk on the same node takes over an emptied disk's slots first, before any go to other nodes.
    const fresh = new Map(hosts.map((host) => [host.name, host.disks.filter(({ id }) => !this.used.has(id))]));
    eachSlot((set, slot) => {
      const disk = this.diskAt(set, slot);
      const successor = this.mustEmpty(disk) && this.emptiest(fresh.get(disk.node) ?? []);
      if (successor) this.move(set, slot, successor);
    });
    eachSlot((set, slot) => this.moveSlotIfNeeded(set, slot, slots, hosts));
  }

  private moveSlotIfNeeded(set: number, slot: number, zoneSlots: readonly number[], hosts: readonly Host[]): void {
    const disk = this.diskAt(set, slot);
    const othersOn = (node: string) =>
      zoneSlots.filter((other) => other !== slot && this.diskAt(set, other).node === node).length;
    const sharing = othersOn(disk.node);
    const forced = this.mustEmpty(disk) || sharing >= this.pool.maxBlocksPerNode;
    // A slot that shares its node also leaves, once the zone has grown enough to avoid that.
    if (!forced && (sharing === 0 || this.moves.has(`${set}/${slot}`))) return;
    const counts = hosts.map((host) => othersOn(host.name));
    const fewest = Math.min(...counts);
    const options = hosts
      .filter((_, index) => counts[index] === fewest)
      .flatMap((host) => host.disks)
      .filter(({ lastResort }) => forced || !lastResort);
    const target = fewest < (forced ? this.pool.maxBlocksPerNode : sharing) && this.emptiest(options);
    if (target) this.move(set, slot, target);
    else if (forced) this.strandedDisks.add(disk);
  }

  /** A zone whose disks must all be emptied moves to a spare zone as a whole, since a group must not be split. */
  private moveToSpareZone(zone: number, slots: readonly number[]): boolean {
    const name = at(this.zones, zone);
    const needed = nodesNeeded(this.pool.code, this.pool.maxBlocksPerNode);
    const abandoned = this.sets.every((set) => slots.every((slot) => this.mustEmpty(at(set, slot))));
    if (!abandoned || (this.hosts.get(name)?.length ?? 0) >= needed) return false;
    const spare = rankZones(this.pool, this.hosts).find(
      (size) => !this.zones.includes(size.zone) && size.nodes >= needed,
    );
    if (!spare) return this.relabel(zone, slots);
    this.zones[zone] = spare.zone;
    assignZone(this.previous.code, zone, must(this.hosts.get(spare.zone)), this.sets.length).forEach((disks, set) => {
      disks.forEach((disk, index) => this.move(set, at(slots, index), disk));
    });
    return true;
  }

  /** If all of a zone's disks now carry one other, unused name, the zone was renamed and nothing need move. */
  private relabel(zone: number, slots: readonly number[]): boolean {
    const offerAt = (set: Disk[], slot: number) => this.offers.get(at(set, slot).id);
    const offers = unique(this.sets.flatMap((set) => slots.map((slot) => offerAt(set, slot))));
    const name = offers[0]?.zone;
    if (name === undefined || this.zones.includes(name)) return false;
    if (!offers.every((offer) => offer?.zone === name && offer.state === 'up')) return false;
    this.zones[zone] = name;
    for (const set of this.sets) for (const slot of slots) set[slot] = must(offerAt(set, slot));
    return true;
  }

  private slotsIn(zone: number): number[] {
    const { n, zoneOfSlot } = this.previous.code;
    return range(n).filter((slot) => zoneOfSlot[slot] === zone);
  }

  private diskAt(set: number, slot: number): Disk {
    return at(at(this.sets, set), slot);
  }

  private isLost(disk: Disk): boolean {
    return (this.offers.get(disk.id)?.state ?? 'lost') === 'lost';
  }

  private mustEmpty(disk: Disk): boolean {
    const offer = this.offers.get(disk.id);
    return this.isLost(disk) || offer?.state === 'leaving' || offer?.zone !== disk.zone;
  }

  private emptiest(disks: readonly Offer[]): Offer | undefined {
    const willing = disks.filter(({ lastResort }) => !lastResort);
    return leastBy(
      willing.length > 0 ? willing : disks,
      (disk) => ((this.loads.get(disk.id) ?? 0) + 0.5) / disk.capacityBytes,
    );
  }

  private move(set: number, slot: number, to: Offer): void {
    const current = this.diskAt(set, slot);
    this.loads.set(current.id, (this.loads.get(current.id) ?? 0) - 1).set(to.id, (this.loads.get(to.id) ?? 0) + 1);
    at(this.sets, set)[slot] = to;
    // If an earlier move is unfinished, its source has more of the blocks than the disk that was being filled.
    const earlier = this.moves.get(`${set}/${slot}`)?.from;
    const from = earlier && earlier.id !== to.id && !this.isLost(earlier) ? earlier : current;
    this.moves.set(`${set}/${slot}`, { set, slot, from, sinceEpoch: this.previous.epoch + 1 });
  }

  spec(): PlacementSpec {
    const moves = [...this.moves.values()];
    // The first entry for a disk wins. Those from the sets come first, since the verifier judges by their node and
    // zone.
    const entries = [
      ...unique(this.sets.flat()),
      ...[...this.offers.values()].filter(({ state }) => state !== 'lost'),
      ...moves.map(({ from }) => from),
    ];
    const disks = [...groupBy(entries, ({ id }) => id).values()].map((same) => at(same, 0));
    const crowding = this.sets.map((set) =>
      Math.max(...[...groupBy(set, ({ node }) => node).values()].map((own) => own.length)),
    );
    const { poolId, epoch, family, code, format } = this.previous.spec;
    const maxBlocksPerNode = Math.max(this.pool.maxBlocksPerNode, ...crowding);
    return specOf(
      { poolId, epoch: epoch + 1, family, code, format, maxBlocksPerNode },
      { zones: this.zones, sets: this.sets, moves },
      disks,
    );
  }

  stuck(): Refusal | undefined {
    const needed = nodesNeeded(this.pool.code, this.pool.maxBlocksPerNode);
    const zones = [...groupBy(this.strandedDisks, ({ zone }) => zone)].map(([zone, disks]) => {
      const have = this.hosts.get(zone)?.length ?? 0;
      const nodes = listed(unique(disks.map(({ node }) => node)).sort(byName));
      const raise =
        have > 0
          ? `, or set maxBlocksPerNode: ${Math.ceil(nodesNeeded(this.pool.code, 1) / have)}`
          : ', or add a spare zone';
      return (
        `The slots of ${nodes} have nowhere to go: ${zone} has ${count(have, 'usable node')} and needs ${needed}. ` +
        `Bring back or add ${count(Math.max(1, needed - have), 'node')} there${raise}.`
      );
    });
    return zones.length > 0 ? { reason: 'NoSpareNode', message: zones.join(' ') } : undefined;
  }
}
