// Writes one pool's ErasurePlacement: the first, and each that follows.
import { COMPONENT, EnginePod, type PodResource } from '../../crds/core.js';
import { engineLeaseName } from '../../crds/engine-lease.js';
import { IDENTITY, identityOf } from '../../crds/identity.js';
import { FINALIZER } from '../../crds/kind.js';
import { EVACUATE } from '../../crds/node.js';
import { ErasurePlacement, type PlacementResource, type PlacementSpec } from '../../crds/placement.js';
import { ErasurePool, isPaused, type Pool } from '../../crds/pool.js';
import type { PoolSurvey } from '../../pool/health/survey.js';
import { FETCH_PLACEMENT } from '../../protocol/pool-methods.js';
import type { Offer } from '../../scheduler/offer.js';
import type { Move, Placement } from '../../scheduler/placement.js';
import { planPool } from '../../scheduler/plan.js';
import { replan } from '../../scheduler/replan.js';
import { verified, verify, type Refusal } from '../../scheduler/verify.js';
import { groupBy } from '../../system/collections.js';
import { AGENT_AWAY } from '../../system/fault.js';
import { listed } from '../../system/format.js';
import type { PoolId } from '../../system/ids.js';
import { mapLimited } from '../../system/limits.js';
import { newId, tolerating, withLogFields } from '../../system/system.js';
import type { Deadlines } from '../deadlines.js';
import { isReady } from '../disruption/disruption-state.js';
import { announce, eventsOfPlacement } from '../events.js';
import type { ResourceCache } from '../resource-cache.js';
import type { Assessment } from './eligibility.js';
import { judgeEvacuations, requestsIn, type Judged } from './evacuation.js';
import { formatFor } from './format.js';

export class PlacementWriter {
  /** Why the pool has no placement, or why some of its slots have nowhere to go. */
  refusal?: Refusal;
  /** The evacuations that the last plan refused. */
  refusals: Judged['refusals'] = new Map();
  private readonly firstSeenMs: number;
  /** The last offers, since when they have been the same, and since when planning has waited for them to settle. */
  private offered = { key: '', sinceMs: 0, unsettledSinceMs: 0 };
  /** The inputs of the last plan that changed nothing. Planning is costly, and is not repeated for the same inputs. */
  private plannedFor = '';

  constructor(
    private readonly cache: ResourceCache,
    private readonly deadlines: Deadlines,
  ) {
    this.firstSeenMs = cache.cluster.system.clock.now();
  }

  async placeFirst(
    pool: Pool,
    { offers, awaited }: Assessment,
    known?: Placement,
  ): Promise<PlacementResource | undefined> {
    const { system, store } = this.cache.cluster;
    const { id = known?.poolId, epoch = 0 } = pool.status ?? {};
    const plan =
      known?.spec ??
      (id
        ? await this.askAgents(pool.metadata.name, id, epoch)
        : (this.refusalUnlessNew(pool) ?? planPool(newId(system), pool.spec, offers)));
    const silent = `No agent is running on ${listed(awaited)}.`;
    const early = !this.deadlines.hasElapsed(this.firstSeenMs, this.cache.timing.firstWaitMs);
    if ('reason' in plan) {
      this.refusal = awaited.length > 0 ? { ...plan, message: `${plan.message} ${silent}` } : plan;
    } else if (!id && early && awaited.length > 0) {
      this.refusal = { reason: 'WaitingForAgents', message: silent };
    } else if (!(this.refusal = verify(plan))) {
      // No owner reference: garbage collection must never take away the map to the data.
      return store.create(ErasurePlacement, {
        metadata: { name: pool.metadata.name, finalizers: [FINALIZER] },
        spec: id ? plan : { ...plan, format: await this.formatFor(plan) },
      });
    }
    return undefined;
  }

  /** Returns the next placement, if it wrote one. */
  async placeNext(
    pool: Pool,
    [resource, placement]: [PlacementResource, Placement],
    { offers }: Assessment,
    survey?: PoolSurvey,
  ): Promise<PlacementResource | undefined> {
    const { cluster } = this.cache;
    const format = await this.formatFor(placement.spec);
    if (format !== placement.spec.format) return this.raiseFormat(pool, resource, format);
    const isFinished = finishedMoves(placement, offers, survey);
    const key = offers.map(({ id, node, zone, state }) => `${id} ${node} ${zone} ${state}`).join();
    const agents = this.cache.agentsWithRemovals;
    const requests = requestsIn(agents).map(({ metadata }) => [metadata.name, metadata.annotations?.[EVACUATE]]);
    const basis = JSON.stringify([
      [placement.epoch, pool.metadata.generation, isPaused(pool), placement.moves.filter(isFinished).length, key],
      offers.map(({ capacityBytes, lastResort }) => [capacityBytes, lastResort]),
      // An evacuation that was refused for lack of room is judged again when room is made.
      requests.length > 0 && [requests, pool.status?.down, pool.status?.freeBytes],
    ]);
    if (!this.isSettled(key) || basis === this.plannedFor) return undefined;

    const judged = judgeEvacuations({ pool, placement, offers, agents });
    this.refusals = judged.refusals;
    const { spec, stuck } = replan(placement, pool.spec, judged.offers, isFinished, isPaused(pool));
    const unsafe = verify(spec, placement.code);
    this.refusal = unsafe ?? stuck;
    if (unsafe || spec === placement.spec) {
      this.plannedFor = basis;
      return undefined;
    }
    const written = await cluster.store.replace(ErasurePlacement, { ...resource, spec });
    for (const news of eventsOfPlacement(placement, verified(spec, placement.code)))
      await announce(cluster, ErasurePool, pool, news);
    return written;
  }

  private async formatFor(spec: PlacementSpec): Promise<number | undefined> {
    const { maxFormat, agents, livenessOf, liveness, cluster } = this.cache;
    if ((spec.format ?? 1) >= maxFormat) return spec.format;
    const isDead = (node: string) => livenessOf(node) === 'dead';
    const readers = { maxFormat, agents: agents.items, isDead, engineFormats: this.cache.engineFormats() };
    const format = formatFor(spec, readers);
    if (format === spec.format) return format;
    // An engine of the first release has no Lease of its own, so with no volumes only its pod shows it.
    const isOld = (pod: PodResource) =>
      pod.metadata.labels?.[COMPONENT] === 'engine' &&
      isReady(pod) &&
      liveness.of(engineLeaseName(pod.spec.nodeName ?? '')) === 'dead';
    return (await cluster.store.list(EnginePod)).some(isOld) ? spec.format : format;
  }

  private async raiseFormat(pool: Pool, resource: PlacementResource, format?: number): Promise<PlacementResource> {
    const { cluster } = this.cache;
    const spec = { ...resource.spec, epoch: resource.spec.epoch + 1, format };
    const written = await cluster.store.replace(ErasurePlacement, { ...resource, spec });
    const message = `Disks now move to storage format ${format}, which earlier releases cannot read.`;
    await announce(cluster, ErasurePool, pool, { type: 'Normal', reason: 'FormatRaised', message });
    return written;
  }

  /** Whether the offers have stood still for `settleMs`. If they never do, true after ten times that. */
  private isSettled(key: string): boolean {
    const now = this.cache.cluster.system.clock.now();
    const { settleMs } = this.cache.timing;
    if (key !== this.offered.key) this.offered = { ...this.offered, key, sinceMs: now };
    const settled =
      this.deadlines.hasElapsed(this.offered.sinceMs, settleMs) ||
      this.deadlines.hasElapsed((this.offered.unsettledSinceMs ||= now), 10 * settleMs);
    if (settled) this.offered.unsettledSinceMs = 0;
    return settled;
  }

  private refusalUnlessNew(pool: Pool): Refusal | undefined {
    const refusal = this.refusalOfOrphan(pool.metadata.name) ?? refusalOfRestored(pool);
    if (refusal) return refusal;
    // An ErasureNode that was restored without its status offers disks, and does not say what is on them.
    const { agents, livenessOf } = this.cache;
    const mute = [...agents.items].flatMap(([node, { status }]) =>
      status || livenessOf(node) === 'dead' ? [] : [node],
    );
    if (mute.length === 0) return undefined;
    return { reason: 'WaitingForAgents', message: `No agent has said yet what the disks of ${listed(mute)} hold.` };
  }

  /** After the loss of etcd, a pool that is applied again must not start afresh beside its own data. */
  private refusalOfOrphan(name: string): Refusal | undefined {
    const { agents, placements, pools, livenessOf } = this.cache;
    const placed = new Set(
      [...placements.items].flatMap(([own, { spec }]) => (pools.items.has(own) ? spec.poolId : [])),
    );
    const reports = [...agents.items].flatMap(([node, { status }]) =>
      livenessOf(node) === 'dead' ? [] : (status?.pools ?? []),
    );
    for (const [id, own] of groupBy(reports, (report) => report.id)) {
      // A node that was down when a pool was emptied and deleted still believes in its data.
      if (placed.has(id) || own.filter(({ holdsData }) => holdsData).length * 2 <= own.length) continue;
      if ((own.find((report) => report.name)?.name ?? name) !== name) continue;
      const message = `The disks hold data of a pool that Kubernetes has lost. Run unilrc recover, or to give that data up, remove pools/${id} from each disk and restart the agents.`;
      return { reason: 'RecoveryNeeded', message };
    }
    return undefined;
  }

  /** Fetches a deleted ErasurePlacement from the agents. A new plan would orphan the pool's data. */
  private async askAgents(poolName: string, poolId: PoolId, epoch: number): Promise<PlacementSpec | Refusal> {
    const system = withLogFields(this.cache.cluster.system, { pool: poolName });
    // No watch tells when an agent comes within reach.
    this.deadlines.againIn(this.cache.timing.passMs);
    const replies = await mapLimited([...this.cache.agents.items.values()], 16, async ({ spec: { address } }) => {
      const reply = await this.cache.peers
        .call(address, FETCH_PLACEMENT, { pool: poolId, epoch })
        .catch(tolerating(system, 'fetching a lost placement', 'NotFound', ...AGENT_AWAY));
      return reply ? [reply.result] : [];
    });
    const message = `The ErasurePlacement is gone, and no agent within reach has a copy of epoch ${epoch}. Start the agents.`;
    return replies.flat().sort((a, b) => b.epoch - a.epoch)[0] ?? { reason: 'PlacementLost', message };
  }
}

/** A pool that has had an id is never planned afresh, whatever the agents within reach say. */
function refusalOfRestored(pool: Pool): Refusal | undefined {
  if (identityOf(pool) === undefined) return undefined;
  const message = `It was restored or copied without its ErasurePlacement. Run unilrc recover. For a new, empty pool, take off the annotation ${IDENTITY}.`;
  return { reason: 'RecoveryNeeded', message };
}

/** A move ends only on evidence: its new disk lacks nothing, and its old disk is lost or holds nothing more. */
function finishedMoves(placement: Placement, offers: readonly Offer[], survey?: PoolSurvey): (move: Move) => boolean {
  if (survey?.placement !== placement) return () => false;
  const { replies, drained } = survey;
  const present = new Set(offers.filter(({ state }) => state !== 'lost').map(({ id }) => id));
  const lacking = new Set(
    [...replies.values()].flatMap(({ missing }) => missing.map(({ set, slot }) => `${set}/${slot}`)),
  );
  return ({ set, slot, from, sinceEpoch }) => {
    const { id, node } = placement.diskAt(set, slot);
    const reply = replies.get(node);
    const arrived = !!reply && reply.settledEpoch >= sinceEpoch && reply.disks.some((disk) => disk.id === id);
    return arrived && !lacking.has(`${set}/${slot}`) && (drained.has(from.id) || !present.has(from.id));
  };
}
