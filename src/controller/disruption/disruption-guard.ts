// Decides which storage nodes may be disrupted, by a drain (node-guards.ts) or by an upgrade of their agent
// (agent-rollout.ts). A disruption is granted only if drain-rule.ts has no objection on fresh reads and surveys.
// One pass grants both kinds, so that a drain and a restart never each spend the same margin.
//
// Only controller.ts starts it. Admission reads the guards, to tell a refused drain why.
import { Budget, Pod, type BudgetResource, type PodResource } from '../../crds/core.js';
import type { Drain } from '../../crds/pool-status.js';
import { sameContent } from '../../crds/store.js';
import { DONE, type Outcome, type WorkQueue } from '../../kube/work-queue.js';
import type { PoolSurvey } from '../../pool/health/survey.js';
import { must, unique } from '../../system/collections.js';
import { Deadlines } from '../deadlines.js';
import { Informer } from '../informer.js';
import type { ResourceCache } from '../resource-cache.js';
import { AgentRollout, heldUpgrade } from './agent-rollout.js';
import { DisruptionState, stateOfPool, type DisruptionRequest } from './disruption-state.js';
import { troublesIn } from './drain-rule.js';
import { GrantRecord, MAX_GRANTS, type Grant } from './grants.js';
import { describeDrains, NodeGuards } from './node-guards.js';

/** The queue's only key: every pass judges all nodes together. */
const ALL_NODES = 'all';

/** A pool's reconciler, as far as it is needed here. */
export interface Surveyor {
  readonly currentSurvey?: PoolSurvey;
  readonly zonesMixed: boolean;
  surveyNow(): Promise<PoolSurvey | undefined>;
}

export class DisruptionGuard {
  private readonly pods;
  private readonly budgets;
  private readonly guards: NodeGuards;
  private readonly rollout: AgentRollout;
  private readonly grants: GrantRecord;
  private readonly deadlines: Deadlines;
  private readonly queue: WorkQueue;
  private isInformed = false;
  private readonly startedAtMs: number;
  /** The zones that were in trouble at the last look, each as `<pool> <zone>`. */
  private troubledZones: string[] = [];
  /** When each such zone's trouble was last seen, or was seen to be over. */
  private readonly troubledAtMs = new Map<string, number>();
  /** By pool. */
  private drains = new Map<string, Drain[]>();

  constructor(
    private readonly cache: ResourceCache,
    private readonly surveyorOf: (pool: string) => Surveyor | undefined,
    private readonly onDrainsChange: (pool: string) => void,
  ) {
    const { cluster } = cache;
    this.startedAtMs = cluster.system.clock.now();
    this.deadlines = new Deadlines(cluster.system.clock);
    this.grants = new GrantRecord(cluster);
    this.guards = new NodeGuards(cache, this.deadlines);
    this.pods = new Informer(cluster, Pod);
    this.budgets = new Informer(cluster, Budget);
    this.rollout = new AgentRollout(cache);
    this.queue = cache.newQueue({ activity: 'guarding the nodes', keyField: 'nodes', concurrency: 1 }, () =>
      this.reconcile(),
    );
    void Promise.all([cache.ready(), ...this.ownInformers().map(({ ready }) => ready)]).then(() => this.subscribe());
  }

  drainsOf(pool: string): Drain[] {
    return this.drains.get(pool) ?? [];
  }

  /** To be called when anything that a Surveyor shows has changed. */
  wake(): void {
    if (this.isInformed) this.queue.add(ALL_NODES);
  }

  async stop(): Promise<void> {
    await Promise.all([this.queue, ...this.ownInformers()].map((part) => part.stop()));
  }

  private ownInformers() {
    return [this.guards.templates, this.pods, this.budgets, this.rollout.revisions];
  }

  private subscribe(): void {
    const { cache } = this;
    const wake = () => this.wake();
    this.isInformed = true;
    for (const informer of [...this.ownInformers(), cache.pools, cache.placements, cache.nodes])
      informer.subscribe(wake);
    cache.onLivenessChange(wake);
    cache.onContentsChange(wake);
  }

  private async reconcile(): Promise<Outcome> {
    const { pods, budgets, guards, deadlines } = this;
    const { passMs } = this.cache.timing;
    if (!guards.template && pods.items.size + budgets.items.size + this.drains.size === 0) return DONE;
    const state = this.look(pods.items.values(), budgets.items.values());
    const requests = this.requestsIn(state);
    const wanted = guards.wantedIn(state, requests);
    this.publishDrains(
      new Map(
        state.pools.map((pool) => [
          pool.name,
          [...describeDrains(state, pool, wanted), ...heldUpgrade(state, pool, requests)],
        ]),
      ),
    );
    const faults = await guards.apply(state, wanted);
    const hadDeadAgents = await this.rollout.replaceDeadAgents(requests);
    const isGrantable = requests.some(({ node }) => !state.objectionTo(node));
    if (isGrantable && !guards.hasJustClosed()) await this.grant();
    if (!isGrantable) await guards.renewOne(state);
    await guards.adoptHolders([...pods.items.values()]);
    const fault = faults.find(({ code }) => code !== 'NotFound' && code !== 'Conflict');
    if (fault) throw fault;
    // A write that did not happen, or a grant that fresh evidence refused, causes no event to wake the next pass.
    if (isGrantable || hadDeadAgents || faults.length > 0) deadlines.againIn(passMs);
    return deadlines.outcome(passMs);
  }

  private publishDrains(drains: Map<string, Drain[]>): void {
    const before = this.drains;
    this.drains = drains;
    for (const pool of unique([...before.keys(), ...drains.keys()]))
      if (!sameContent(before.get(pool) ?? [], this.drainsOf(pool))) this.onDrainsChange(pool);
  }

  /** Without `surveys`, each pool's last survey is used if it is still current. */
  private look(
    pods: Iterable<PodResource>,
    budgets: Iterable<BudgetResource>,
    surveys?: ReadonlyMap<string, PoolSurvey | undefined>,
  ): DisruptionState {
    const { placements, timing, cluster } = this.cache;
    const pools = [...placements.items].map(([name, { spec }]) => {
      const surveyor = this.surveyorOf(name);
      const pool = stateOfPool(this.cache, name, spec, surveys ? surveys.get(name) : surveyor?.currentSurvey);
      return { ...pool, zonesMixed: surveyor?.zonesMixed ?? false, unsettled: new Set<string>() };
    });
    const state = new DisruptionState(this.cache, pools, pods, budgets, !!this.guards.template);
    const away = new Map([...state.absent].filter(([node, how]) => how === 'restarting' || state.isDrained(node)));
    const troubled = pools.flatMap((pool) =>
      [...troublesIn(pool, away).keys()].map((node) => `${pool.name} ${pool.storageNodes.get(node) ?? ''}`),
    );
    // The last look may be long ago, and the trouble that it saw lasted until now.
    for (const key of [...this.troubledZones, ...troubled]) this.troubledAtMs.set(key, cluster.system.clock.now());
    this.troubledZones = troubled;
    for (const pool of pools)
      for (const zone of new Set(pool.storageNodes.values())) {
        const troubledAtMs = this.troubledAtMs.get(`${pool.name} ${zone}`) ?? this.startedAtMs;
        if (!this.deadlines.hasElapsed(troubledAtMs, timing.surveyMs)) pool.unsettled.add(zone);
      }
    return state;
  }

  /** The request that has waited longest comes first. */
  private requestsIn(state: DisruptionState): DisruptionRequest[] {
    return [...this.guards.requestsIn(state), ...this.rollout.requestsIn(state)].sort(
      (a, b) => a.lastTurnAtMs - b.lastTurnAtMs,
    );
  }

  /** Judges again on fresh reads and surveys. The cache and the last survey only showed that this is worth doing. */
  private async grant(): Promise<void> {
    // Pods are listed before the surveys, so that the blocks that a Ready agent still lacks show in them.
    const turn = await this.grants.takeTurn();
    if (!turn) return;
    const surveys = new Map<string, PoolSurvey | undefined>();
    for (const name of [...this.cache.placements.items.keys()])
      surveys.set(name, await this.surveyorOf(name)?.surveyNow());
    const state = this.look(turn.pods, turn.budgets, surveys);
    // An agent whose pod has been deleted may still answer, and its next pod may not exist yet.
    const awaited = turn.earlier.flatMap(({ node, action }): Grant[] =>
      action === 'restart' && state.lacksAgentPod(node) ? [{ node, action }] : [],
    );
    for (const { node } of awaited) if (!state.absent.has(node)) state.absent.set(node, 'restarting');
    const chosen = this.choose(state);
    if (chosen.length === 0) return;
    const grants = chosen.map(({ node, pod }): Grant => {
      const { resourceVersion } = (pod ?? must(state.budgets.get(node))).metadata;
      return { node, action: pod ? 'restart' : 'drain', resourceVersion };
    });
    await turn.commit([...awaited, ...grants]);
    for (const { node, pod } of chosen) await (pod ? this.rollout.restart(node, pod) : this.guards.open(state, node));
  }

  /** The requests that can be met together, with one restart at most. Marks their nodes as absent in `state`. */
  private choose(state: DisruptionState): DisruptionRequest[] {
    const chosen: DisruptionRequest[] = [];
    for (const request of this.requestsIn(state)) {
      const { node, pod } = request;
      const isPossible = pod ? !chosen.some((each) => each.pod) : !!this.guards.template;
      if (!isPossible || state.objectionTo(node)) continue;
      state.absent.set(node, pod ? 'restarting' : 'going');
      if (chosen.push(request) === MAX_GRANTS) break;
    }
    return chosen;
  }
}
