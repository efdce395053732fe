// Gives a volume its journal's members, and replaces those that are lost.
import { ErasurePool } from '../../crds/pool.js';
import type { Member } from '../../crds/volume.js';
import type { PoolClient } from '../../pool/client.js';
import { majorityOf } from '../../pool/health/journal-health.js';
import { ROOM } from '../../protocol/pool-methods.js';
import type { Disk } from '../../scheduler/placement.js';
import { poll } from '../../system/clock.js';
import { at, groupBy, unique } from '../../system/collections.js';
import { Fault, isFault } from '../../system/fault.js';
import { asId, type DiskId } from '../../system/ids.js';
import type { Ownership } from '../ownership/ownership.js';
import type { Parts } from '../parts.js';
import { candidatesFor, chooseDisks, journalShape } from './members.js';
import type { Replica } from './replica.js';

const JOIN_MS = 10_000;
/** How long a volume that is being opened waits for a slow disk, once a majority of its journal has been made. */
const STRAGGLER_MS = 1000;

export const membersOf = (set: readonly Replica[]): Member[] => set.map(({ member }) => member);

/** The disks that the pool's status names as slow, by themselves or by their node. */
async function slowDisksOf({ store, pool, agents }: PoolClient): Promise<Disk[]> {
  // An engine's RBAC role has the verb list for pools, but not get.
  const pools = await store.list(ErasurePool);
  const slow = pools.find(({ metadata }) => metadata.name === pool.metadata.name)?.status?.slow ?? [];
  return agents.view.placement.disks.filter(({ id, node }) =>
    slow.some((each) => each.node === node && (each.disk ?? id) === id),
  );
}

export class Membership {
  /** When each disk last failed to join, by its id. */
  private readonly refused = new Map<DiskId, number>();

  /** A member is replaced after failing for `patienceMs`. */
  constructor(
    private readonly parts: Parts,
    private readonly client: PoolClient,
    private readonly ownership: Ownership,
    private readonly patienceMs: number,
  ) {}

  /** Makes a released volume's journal. The swap that names the members drops the root, so they must hold it first. */
  async create(): Promise<void> {
    const { journal, context } = this.parts;
    let joined: Replica[] = [];
    for (let round = 0; round < 3; round++) {
      const wanted = this.completed(joined, await this.reachable());
      const failed = await this.prepare(wanted, majorityOf(wanted));
      joined = wanted.filter((replica) => !failed.includes(replica));
      if (failed.length === 0) break;
    }
    // In an outage, the places that no node within reach can take go to nodes that are down, and count as lost.
    const slow = new Set((await slowDisksOf(this.client)).map(({ id }) => id));
    const every = candidatesFor(journal.caller.agents.view.placement, journal.caller.volume);
    const set = this.completed(
      this.completed(
        joined,
        every.filter(({ id }) => !slow.has(id)),
      ),
      every,
    );
    if (joined.length < majorityOf(set)) {
      const places = `${joined.length} of the ${set.length} places in its journal`;
      throw new Fault(
        'Unavailable',
        `volume ${context.name} cannot be opened: the nodes within reach fill only ${places}`,
      );
    }
    journal.configure([set]);
    await journal.commit();
    await this.ownership.change((status) => ({ ...status, journal: membersOf(set), root: undefined }));
  }

  async pass(): Promise<void> {
    const { journal } = this.parts;
    if (journal.sets.length > 1) return this.land();
    const current = at(journal.sets, 0);
    if (this.isWhole(current)) return;
    // No change is begun while the API server is away: it could not land, and commits would need both sets until then.
    await this.ownership.confirm();
    const candidates = await this.reachable();
    // Nothing is awaited between giving a member its id and configuring it, or a live list could drop the new member.
    const next = this.successors(current, candidates);
    if (!next) return;
    const failed = await this.prepare(next.filter((replica) => !current.includes(replica)));
    if (failed.length === 0) {
      journal.configure([current, next]);
      const { committed } = journal;
      const holds = () =>
        next.filter((replica) => !replica.lost && replica.next >= committed).length >= majorityOf(next);
      if (await this.within(holds)) return this.land();
    }
    journal.configure([current]);
  }

  /**
   * Names the new set in the resource. Both sets are saved first and bind until then, since a swap that times out may
   * still land. The new set has all that is committed, so a change that has come this far is never rolled back.
   */
  private async land(): Promise<void> {
    const { journal, context, local } = this.parts;
    const [former, next] = [at(journal.sets, 0), at(journal.sets, 1)];
    await local?.save({ sets: journal.sets.map(membersOf) });
    await this.ownership.change((status) => ({ ...status, journal: membersOf(next) }));
    await local?.save({ sets: [membersOf(next)] });
    journal.configure([next]);
    this.parts.deviceState.stir();
    const nodesOf = (set: readonly Replica[]) => set.map(({ member }) => journal.caller.nodeOf(member));
    context.system.log.info({ nodes: nodesOf(next), formerNodes: nodesOf(former) }, 'the journal has new members');
    context.meter?.changedJournalMembers(context.name);
  }

  private isResponsive({ lost, trouble }: Replica): boolean {
    const now = this.parts.context.system.clock.now();
    return !lost && now - (trouble?.sinceMs ?? now) < this.patienceMs;
  }

  /** The members that respond, and whose disks are staying in the pool. */
  private healthyOf(current: readonly Replica[]): Replica[] {
    const { placement } = this.parts.journal.caller.agents.view;
    const holdsSlots = (diskId: DiskId) => placement.slotsOf(diskId).some(({ length }) => length > 0);
    return current.filter((replica) => this.isResponsive(replica) && holdsSlots(replica.member.disk));
  }

  private isWhole(current: readonly Replica[]): boolean {
    const { size } = journalShape(this.parts.journal.caller.agents.view.placement);
    return current.length === size && this.healthyOf(current).length === size;
  }

  /** A full set with more healthy members than `current`, if the candidates allow one. */
  private successors(current: readonly Replica[], candidates: readonly Disk[]): Replica[] | undefined {
    const { size } = journalShape(this.parts.journal.caller.agents.view.placement);
    const healthy = this.healthyOf(current);
    const silent = current
      .filter((replica) => !replica.lost && !this.isResponsive(replica))
      .map(({ member }) => member.disk);
    const filled = this.completed(
      healthy,
      candidates.filter(({ id }) => !silent.includes(id)),
    );
    const isSame = filled.length === healthy.length && filled.every((replica) => healthy.includes(replica));
    if (isSame && current.length === size) return undefined;
    const next = this.completed(unique([...filled, ...current]), []);
    return next.length === size ? next : undefined;
  }

  /** `kept`, and new members on as many of the candidates as fit. */
  private completed(kept: readonly Replica[], candidates: readonly Disk[]): Replica[] {
    const { journal, liveSet } = this.parts;
    const { placement } = journal.caller.agents.view;
    const disks = kept.flatMap(({ member }) => placement.disk(member.disk) ?? []);
    // A new member's id is a stamp, so that any later live list that does not name the member makes its agent drop it.
    return chooseDisks(placement, disks, candidates).map(
      ({ id: disk }) =>
        kept.find(({ member }) => member.disk === disk) ?? journal.replicaOf({ id: asId(liveSet.stamp()), disk }, true),
    );
  }

  /**
   * Some disks of each zone that answer and have not failed to join lately. Slow disks count only if others are too
   * few.
   */
  private async reachable(): Promise<Disk[]> {
    const { journal, context } = this.parts;
    const { agents, volume } = journal.caller;
    const slow = new Set((await slowDisksOf(this.client)).map(({ id }) => id));
    const { placement } = agents.view;
    const now = context.system.clock.now();
    const every = candidatesFor(placement, volume);
    const quick = every.filter(({ id }) => !slow.has(id));
    const all = (chooseDisks(placement, [], quick).length === journalShape(placement).size ? quick : every).filter(
      ({ id }) => now - (this.refused.get(id) ?? -Infinity) > this.patienceMs,
    );
    const likeliest = (disks: Disk[]) =>
      disks.sort((a, b) => Number(agents.seemsDown(a.node)) - Number(agents.seemsDown(b.node))).slice(0, 8);
    const asked = [...groupBy(all, ({ zone }) => zone).values()].flatMap(likeliest);
    const ask = ({ id, node }: Disk) =>
      agents.call(node, ROOM, { disk: id }, { impatient: true, timeoutMs: 2000 }).then(
        () => true,
        (error: unknown) => isFault(error, 'StaleEpoch'),
      );
    const answers = await Promise.all(asked.map(ask));
    return all.filter((disk) => answers[asked.indexOf(disk)]);
  }

  /**
   * Sends new members the tail, and waits only a moment more once `enough` have it. Returns the members that lack it.
   */
  private async prepare(joining: readonly Replica[], enough = joining.length): Promise<Replica[]> {
    const { journal, context } = this.parts;
    const { clock } = context.system;
    journal.configure(journal.sets, joining);
    let enoughAtMs = Infinity;
    await this.within(() => {
      if (joining.filter(({ next }) => next > 0).length >= enough) enoughAtMs = Math.min(enoughAtMs, clock.now());
      return joining.every(({ next, trouble }) => next > 0 || trouble) || clock.now() - enoughAtMs > STRAGGLER_MS;
    });
    const failed = joining.filter(({ next }) => next === 0);
    for (const { member } of failed) this.refused.set(member.disk, clock.now());
    return failed;
  }

  private async within(holds: () => boolean): Promise<boolean> {
    const { system, signal } = this.parts.context;
    const held = await poll(system.clock, { everyMs: 20, forMs: JOIN_MS, signal }, holds);
    signal.throwIfAborted();
    return held ?? false;
  }
}
