// Gives a volume its journal's members, and replaces those that are lost.
import { sameContent } from '../crds/store.js';
import type { Member } from '../crds/volume.js';
import { ROOM } from '../pool/protocol.js';
import type { Disk } from '../scheduler/placement.js';
import { poll } from '../system/clock.js';
import { at, groupBy, unique } from '../system/collections.js';
import { Fault, isFault } from '../system/fault.js';
import type { Journal } from './journal.js';
import type { Life } from './life.js';
import { candidatesFor, chooseDisks, journalShape, majorityOf } from './members.js';
import type { Ownership } from './ownership.js';
import type { Replica } from './replica.js';

const JOIN_MS = 10_000;

export const membersOf = (set: readonly Replica[]): Member[] => set.map(({ member }) => member);

export interface MembershipHost {
  readonly life: Life;
  readonly journal: Journal;
  readonly ownership: Ownership;
  /** A new member's id. */
  stamp(): string;
  /** Makes the sets that bind a restarted engine durable. */
  save(sets: Member[][]): Promise<void>;
}

export class Membership {
  /** Disks that failed to join, and when. */
  private readonly refused = new Map<string, number>();

  /** A member is replaced after failing for `patienceMs`. */
  constructor(
    private readonly host: MembershipHost,
    private readonly patienceMs: number,
  ) {}

  /** The root leaves the resource in the swap that names the members, so they must hold it first. */
  async create(): Promise<void> {
    const { journal, ownership, life } = this.host;
    let holders: Replica[] = [];
    for (let round = 0; round < 3; round++) {
      const wanted = this.completed(holders, await this.reachable());
      const failed = await this.prepare(wanted);
      holders = wanted.filter((replica) => !failed.includes(replica));
      if (failed.length === 0) break;
    }
    // In an outage, the places that no node within reach can take go to nodes that are down, and count as lost.
    const set = this.completed(holders, candidatesFor(journal.caller.agents.view.placement, journal.caller.volume));
    if (holders.length < majorityOf(set)) {
      const places = `${holders.length} of the ${set.length} places in its journal`;
      throw new Fault(
        'Unavailable',
        `volume ${life.name} cannot be opened: the nodes within reach fill only ${places}`,
      );
    }
    journal.configure([set]);
    await journal.commit();
    await ownership.change((status) => ({ ...status, journal: membersOf(set), root: undefined }));
  }

  async pass(): Promise<void> {
    const { journal, ownership } = this.host;
    await journal.probe();
    if (journal.sets.length > 1) return this.land();
    const current = at(journal.sets, 0);
    const next = await this.successors(current);
    if (!next) return;
    // Both sets would bind for as long as the API server is away.
    await ownership.confirm();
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

  /** From the moment both sets are saved, the new one has all that is committed, so the change only goes forward. */
  private async land(): Promise<void> {
    const { journal, ownership, life } = this.host;
    const next = at(journal.sets, 1);
    await this.host.save(journal.sets.map(membersOf));
    await ownership.change((status) => ({ ...status, journal: membersOf(next) }));
    await this.host.save([membersOf(next)]);
    journal.configure([next]);
    life.system.log.info(
      { volume: life.name, nodes: next.map(({ member }) => journal.caller.nodeOf(member)) },
      'the journal has new members',
    );
  }

  /** A set with more healthy members than this one, if there is such. */
  private async successors(current: readonly Replica[]): Promise<Replica[] | undefined> {
    const { journal, life } = this.host;
    const { placement } = journal.caller.agents.view;
    const candidates = candidatesFor(placement, journal.caller.volume);
    const now = life.system.clock.now();
    const isSound = ({ lost, trouble }: Replica) => !lost && now - (trouble?.sinceMs ?? now) < this.patienceMs;
    const healthy = current.filter(
      (replica) => isSound(replica) && candidates.some(({ id }) => id === replica.member.disk),
    );
    if (healthy.length === journalShape(placement).size && healthy.length === current.length) return undefined;
    const silent = current.filter((replica) => !replica.lost && !isSound(replica)).map(({ member }) => member.disk);
    const filled = this.completed(
      healthy,
      (await this.reachable()).filter(({ id }) => !silent.includes(id)),
    );
    if (sameContent(membersOf(filled), membersOf(healthy)) && current.length === journalShape(placement).size)
      return undefined;
    const next = this.completed(unique([...filled, ...current]), []);
    return next.length === journalShape(placement).size ? next : undefined;
  }

  /** `kept`, and new members on as many of the candidates as fit. */
  private completed(kept: readonly Replica[], candidates: readonly Disk[]): Replica[] {
    const { journal } = this.host;
    const { placement } = journal.caller.agents.view;
    const disks = kept.flatMap(({ member }) => placement.disk(member.disk) ?? []);
    return chooseDisks(placement, disks, candidates).map(
      ({ id: disk }) =>
        kept.find(({ member }) => member.disk === disk) ?? journal.replicaOf({ id: this.host.stamp(), disk }, true),
    );
  }

  /** Some disks of each zone that answer, and have not failed to join lately. */
  private async reachable(): Promise<Disk[]> {
    const { journal, life } = this.host;
    const { agents, volume } = journal.caller;
    const now = life.system.clock.now();
    const all = candidatesFor(agents.view.placement, volume).filter(
      ({ id }) => now - (this.refused.get(id) ?? -Infinity) > this.patienceMs,
    );
    const likeliest = (disks: Disk[]) =>
      disks.sort((a, b) => Number(agents.seemsDown(a.node)) - Number(agents.seemsDown(b.node))).slice(0, 8);
    const asked = [...groupBy(all, ({ zone }) => zone).values()].flatMap(likeliest);
    const ask = ({ id, node }: Disk) =>
      agents.call(node, ROOM, { disk: id }, { impatient: true }).then(
        () => true,
        (error: unknown) => isFault(error, 'StaleEpoch'),
      );
    const answers = await Promise.all(asked.map(ask));
    return all.filter((disk) => answers[asked.indexOf(disk)]);
  }

  /** Sends new members the tail. Returns those that did not take it. */
  private async prepare(joining: readonly Replica[]): Promise<Replica[]> {
    const { journal, life } = this.host;
    journal.configure(journal.sets, joining);
    await this.within(() => joining.every(({ next, trouble }) => next > 0 || trouble));
    const failed = joining.filter(({ next }) => next === 0);
    for (const { member } of failed) this.refused.set(member.disk, life.system.clock.now());
    return failed;
  }

  private async within(holds: () => boolean): Promise<boolean> {
    const { system, signal } = this.host.life;
    const held = await poll(system.clock, { everyMs: 20, forMs: JOIN_MS, signal }, holds);
    signal.throwIfAborted();
    return held ?? false;
  }
}
