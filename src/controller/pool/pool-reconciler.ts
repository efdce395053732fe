// Reconciles one pool: assesses its disks, writes its placement, surveys its agents, and writes its status.
// No placement is written or adopted unless the verifier accepts it, and a pool that has had data is never planned
// afresh. controller.ts runs the passes; the other reconcilers read `agents` and the surveys.
import { identified, identityOf, withFinalizer } from '../../crds/identity.js';
import { FINALIZER, withoutFinalizer } from '../../crds/kind.js';
import { agentLeaseName } from '../../crds/node.js';
import { ErasureObject, type StoredObject } from '../../crds/object.js';
import { ErasurePlacement, type PlacementResource } from '../../crds/placement.js';
import type { Drain } from '../../crds/pool-status.js';
import { ErasurePool, scrubRequestOf, type Pool } from '../../crds/pool.js';
import { sameContent } from '../../crds/store.js';
import { millisecondsOf } from '../../crds/units.js';
import { ErasureVolume, type VolumeResource } from '../../crds/volume.js';
import type { Outcome } from '../../kube/work-queue.js';
import { expectedListOf } from '../../objects/lifecycle.js';
import { Agents } from '../../pool/agents.js';
import { surveyPool, type PoolSurvey } from '../../pool/health/survey.js';
import { LiveLists } from '../../pool/lists/live-lists.js';
import { PlacementView } from '../../pool/placement-view.js';
import { verify, type Refusal } from '../../scheduler/verify.js';
import { timestamp } from '../../system/clock.js';
import { Fault } from '../../system/fault.js';
import { listed } from '../../system/format.js';
import { Deadlines } from '../deadlines.js';
import { announce, eventsOfStatus } from '../events.js';
import type { ResourceCache } from '../resource-cache.js';
import { assess, type Assessment } from './eligibility.js';
import { describeEvacuations } from './evacuation.js';
import { PlacementWriter } from './placement-writer.js';
import { statusOf, type Findings } from './pool-status.js';
import { Slowness } from './slowness.js';
import { measure, MAX_LISTED, type Figures } from './status-figures.js';

/** Once a zone that was down has a node up again, its other nodes get at most this long before they count as lost. */
const MAX_ZONE_RETURN_MS = 60_000;

/** How a pool's reconciler is tied to the rest of the controller. */
export interface PoolLinks {
  /** The pool's drains and held upgrades, for its status. */
  drains(): Drain[];
  /** Called when `agents`, their placement, `zonesMixed` or the last survey has changed. It must queue a pass. */
  onChange(): void;
}

export class PoolReconciler {
  /** Set once the pool is placed. */
  agents?: Agents;
  /** A node with slots has been relabelled into another of the pool's zones. */
  zonesMixed = false;
  private readonly placementWriter: PlacementWriter;
  private readonly lists = new LiveLists();
  private readonly deadlines: Deadlines;
  /** The newest survey. `basis` and `liveness` are as when it began; a change of either makes it outdated. */
  private last?: { survey: PoolSurvey; figures: Figures; atMs: number; basis: string; liveness: string };
  private slowness?: Slowness;
  /** The scrub request that the last survey showed as carried out. */
  private scrubbed?: string;
  private copies?: Assessment['copies'];
  /** The zones that had no node up at the last assessment. */
  private downZones: string[] = [];
  /** When each zone was last seen with no node up, or was seen to have one again. */
  private readonly zoneDownAtMs = new Map<string, number>();

  constructor(
    private readonly cache: ResourceCache,
    private readonly name: string,
    readonly uid: string | undefined,
    private readonly links: PoolLinks,
  ) {
    this.deadlines = new Deadlines(cache.cluster.system.clock);
    this.placementWriter = new PlacementWriter(cache, this.deadlines);
  }

  get lastSurvey(): PoolSurvey | undefined {
    return this.last?.survey;
  }

  /** The last survey, unless a node has died, returned or restarted since it began. */
  get currentSurvey(): PoolSurvey | undefined {
    return this.last?.liveness === this.liveness() ? this.last.survey : undefined;
  }

  /** Asks the agents now, for a decision that must not rest on an old answer. */
  async surveyNow(): Promise<PoolSurvey | undefined> {
    const pool = this.cache.pools.items.get(this.name);
    const taken = pool && this.agents && (await this.survey(pool, this.agents, this.last?.basis ?? '', true));
    return taken?.liveness === this.liveness() ? taken.survey : undefined;
  }

  async reconcile(pool: Pool): Promise<Outcome> {
    await this.pass(pool);
    return this.deadlines.outcome(this.cache.timing.passMs);
  }

  private async pass(pool: Pool): Promise<void> {
    const { store } = this.cache.cluster;
    const { deletionTimestamp } = pool.metadata;
    const keptBy = deletionTimestamp && (await this.finalize(pool));
    if (deletionTimestamp && !keptBy) return;
    const marked = pool.status?.id ? identified(pool, pool.status.id) : withFinalizer(pool);
    if (!deletionTimestamp && !sameContent(marked, pool)) pool = await store.replace(ErasurePool, marked);

    const resource =
      this.cache.placements.items.get(this.name) ??
      (await store.get(ErasurePlacement, this.name)) ??
      (await this.placementWriter.placeFirst(pool, this.assess(pool), this.agents?.view.placement));
    const refusal = resource ? this.adopt(pool, resource) : this.placementWriter.refusal;
    const { agents } = this;
    if (!resource || refusal || !agents)
      return this.writeStatus(pool, { assessment: this.assess(pool), refusal, keptBy });

    await this.advance(pool, resource, agents);
    await this.reportPlaced(pool, agents, keptBy);
  }

  private async reportPlaced(pool: Pool, agents: Agents, keptBy?: string): Promise<void> {
    const assessment = this.assess(pool);
    const { survey, figures, liveness } = await this.recentSurvey(pool, agents, assessment);
    this.slowness ??= new Slowness(this.cache, this.deadlines, pool.status?.slow ?? []);
    await this.slowness.sample(survey);
    // Healthy needs evidence that is newer than the last change of liveness. That change has queued another pass.
    if (survey.health === 'Healthy' && liveness !== this.liveness()) return;
    const situation = {
      pool,
      placement: agents.view.placement,
      offers: assessment.offers,
      agents: this.cache.agentsWithRemovals,
    };
    const evacuations = describeEvacuations(situation, this.placementWriter.refusals);
    const drains = this.links.drains().slice(0, MAX_LISTED);
    await this.writeStatus(pool, {
      assessment,
      survey,
      figures: { ...figures, evacuations, drains, slow: this.slowness.named },
      refusal: this.placementWriter.refusal,
      keptBy,
    });
  }

  /** Writes the next placement, if one is due. */
  private async advance(pool: Pool, resource: PlacementResource, agents: Agents): Promise<void> {
    const { store } = this.cache.cluster;
    const { placement } = agents.view;
    if (placement.epoch === resource.spec.epoch) {
      const next = await this.placementWriter.placeNext(
        pool,
        [resource, placement],
        this.assess(pool),
        this.last?.survey,
      );
      if (next) agents.view.adopt(next.spec);
    } else {
      // Either the watch is behind, or etcd was restored from a backup and only the agents have the newest.
      const stored = await store.get(ErasurePlacement, this.name);
      if (stored && stored.spec.epoch < placement.epoch)
        await store.replace(ErasurePlacement, { ...stored, spec: placement.spec });
    }
  }

  /** Takes the stored placement into use, unless it is another pool's or unsafe. */
  private adopt(pool: Pool, { spec }: PlacementResource): Refusal | undefined {
    const known = this.agents?.view.placement;
    const isSameCode = spec.family === 'unilrc' && sameContent(spec.code, pool.spec.code);
    if (!isSameCode || spec.poolId !== (known?.poolId ?? pool.status?.id ?? identityOf(pool) ?? spec.poolId)) {
      const message = `ErasurePlacement ${this.name} belongs to another pool, with code ${JSON.stringify(spec.code)}. Use that code, or another name.`;
      return { reason: 'ForeignPlacement', message };
    }
    const isOriginal = ({ metadata, status }: Pool) => metadata.name !== this.name && status?.id === spec.poolId;
    const original = pool.status?.id ? undefined : [...this.cache.pools.items.values()].find(isOriginal);
    if (original) {
      const message = `ErasurePlacement ${this.name} is a copy of that of pool ${original.metadata.name}. Use another name.`;
      return { reason: 'ForeignPlacement', message };
    }
    const refusal = spec.epoch > (known?.epoch ?? 0) ? verify(spec) : undefined;
    if (refusal) return refusal;
    if (!this.agents) {
      const view = new PlacementView(spec, this.cache.addressOf, () => this.links.onChange());
      this.agents = new Agents(view, this.cache.peers);
      this.links.onChange();
    }
    this.agents.view.adopt(spec);
    return undefined;
  }

  private assess(pool: Pool): Assessment {
    const { nodes, livenessOf, renewalOf, clocks, waits, timing } = this.cache;
    const placement = this.agents?.view.placement;
    const repairAfterMs = millisecondsOf(pool.spec.repair.after);
    const assessment = assess({
      pool,
      placement,
      nodes: nodes.items,
      agents: this.cache.agentsWithRemovals,
      livenessOf,
      renewalOf,
      now: timestamp(clocks),
      elapsedMs: (since) => {
        const elapsedMs = waits.elapsedMs(since);
        if (elapsedMs < repairAfterMs) this.deadlines.againIn(repairAfterMs - elapsedMs);
        return elapsedMs;
      },
      returning: this.returningZones(Math.min(MAX_ZONE_RETURN_MS, repairAfterMs)),
      drained: this.last?.survey.placement === placement ? this.last?.survey.drained : undefined,
      copies: this.copies,
    });
    // A disk is proven to be a copy by a renewal of the original's Lease, and renewals wake nobody.
    if ([...assessment.copies.values()].some(({ proven }) => !proven)) this.deadlines.againIn(timing.passMs);
    if (assessment.zonesMixed !== this.zonesMixed) this.links.onChange();
    [this.copies, this.zonesMixed] = [assessment.copies, assessment.zonesMixed];
    return assessment;
  }

  /** The zones that have a node up, and had none less than `graceMs` ago. */
  private returningZones(graceMs: number): Set<string> {
    const { cluster, livenessOf } = this.cache;
    const { nodes = [], zones = [] } = this.agents?.view.placement.spec ?? {};
    const up = new Set(nodes.filter(({ name }) => livenessOf(name) === 'alive').map(({ zone }) => zone));
    const down = zones.filter((zone) => !up.has(zone));
    // The last assessment may be long ago, and a zone that was down then stayed so until now.
    for (const zone of [...this.downZones, ...down]) this.zoneDownAtMs.set(zone, cluster.system.clock.now());
    this.downZones = down;
    return new Set(
      [...up].filter((zone) => !this.deadlines.hasElapsed(this.zoneDownAtMs.get(zone) ?? -Infinity, graceMs)),
    );
  }

  /** Changes when one of the pool's agents dies, returns or restarts. */
  private liveness(): string {
    const { livenessOf, leases } = this.cache;
    const startOf = (node: string) => leases.items.get(agentLeaseName(node))?.spec.acquireTime ?? '';
    const nodes = this.agents?.view.placement.spec.nodes ?? [];
    return nodes.map(({ name }) => (livenessOf(name) === 'dead' ? 'dead' : startOf(name))).join();
  }

  private async recentSurvey(pool: Pool, agents: Agents, { down, complaints }: Assessment) {
    const { timing } = this.cache;
    const { epoch, moves } = agents.view.placement;
    // A volume that is opened or released changes what the pool can lose.
    const hasJournals = this.cache.contentsOf(this.name).volumes.some(({ status }) => status?.journal);
    const basis = JSON.stringify([epoch, down.map(({ disk }) => disk), complaints.length, hasJournals]);
    const { last } = this;
    if (last?.basis !== basis || last.liveness !== this.liveness()) return this.survey(pool, agents, basis, false);
    const { health, unreachable, ailing } = last.survey;
    const request = scrubRequestOf(pool);
    const isAwaited =
      (request !== undefined && request !== last.figures.scrub.request) || this.links.drains().length > 0;
    const busy =
      isAwaited ||
      health !== 'Healthy' ||
      moves.length + unreachable.length + ailing.size > 0 ||
      !!pool.status?.evacuations?.some(({ phase }) => phase === 'Moving');
    const isDue = this.deadlines.hasElapsed(last.atMs, timing.surveyMs / (busy ? 5 : 1));
    return isDue ? this.survey(pool, agents, basis, false) : last;
  }

  private async survey(pool: Pool, agents: Agents, basis: string, fresh: boolean) {
    const atMs = this.cache.cluster.system.clock.now();
    const liveness = this.liveness();
    const { objects, volumes } = this.cache.contentsOf(this.name);
    for (const list of objects.map((object) => expectedListOf(object, agents.view.placement.code.k)))
      if (list) this.lists.add(list);
    const scrubbedBefore = this.scrubbed;
    const reread = (name: string) => this.cache.cluster.store.get(ErasureVolume, name);
    const survey = await surveyPool(agents, this.lists, [...this.cache.agents.items.values()], fresh, {
      seen: volumes,
      reread,
    });
    const figures = measure(survey, this.cache.contentsOf(this.name));
    const { scrub } = figures;
    this.scrubbed = scrub.request;
    // One node can find damage on another that has answered already, so it takes a second survey to show it all.
    if (scrub.request === undefined || scrub.request !== scrubbedBefore) scrub.request = pool.status?.scrub?.request;
    const taken = { survey, figures, basis, atMs, liveness };
    if (atMs >= (this.last?.atMs ?? atMs)) this.last = taken;
    // The pass that this queues notes when the next survey is due.
    this.links.onChange();
    return taken;
  }

  private async writeStatus(pool: Pool, findings: Findings): Promise<void> {
    const { cluster } = this.cache;
    const status = statusOf(pool, { ...findings, wrongClocks: this.cache.wrongClocks() }, timestamp(this.cache.clocks));
    if (sameContent(status, pool.status)) return;
    await cluster.store.replaceStatus(ErasurePool, { ...pool, status });
    for (const news of eventsOfStatus(pool.status, status)) await announce(cluster, ErasurePool, pool, news);
  }

  /** Takes the finalizers off a deleted pool that is empty. Otherwise returns a list of what the pool still holds. */
  private async finalize(pool: Pool): Promise<string | undefined> {
    const { store } = this.cache.cluster;
    const contents = (objects: Iterable<StoredObject>, volumes: Iterable<VolumeResource>) => [
      ...[...objects].filter(({ spec }) => spec.pool === this.name).map(({ spec }) => `object ${spec.name}`),
      ...[...volumes].filter(({ spec }) => spec.pool === this.name).map(({ metadata }) => `volume ${metadata.name}`),
    ];
    const seen = contents(this.cache.objects.items.values(), this.cache.volumes.items.values());
    if (seen.length > 0) return listed(seen);
    if (!pool.metadata.finalizers?.includes(FINALIZER)) return undefined;
    // The cache may be behind, and this cannot be undone.
    if (contents(await store.list(ErasureObject), await store.list(ErasureVolume)).length > 0)
      throw new Fault('Conflict', 'the pool is in use');
    const placement = await store.get(ErasurePlacement, this.name);
    if (placement && placement.spec.poolId === (pool.status?.id ?? this.agents?.view.placement.poolId)) {
      const freed = await store.replace(ErasurePlacement, withoutFinalizer(placement));
      if (!freed.metadata.deletionTimestamp) await store.remove(ErasurePlacement, freed);
    }
    await store.replace(ErasurePool, withoutFinalizer(pool));
    return undefined;
  }
}
