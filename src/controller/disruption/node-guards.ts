// Keeps a guard, which is a pod and its PodDisruptionBudget, on each storage node. A closed guard holds up a drain.
// Guards are made and closed here on the cache's evidence. One is opened only on a grant by disruption-guard.ts.
import {
  Budget,
  Node,
  hasEnded,
  Pod,
  PodTemplate,
  type BudgetResource,
  type PodResource,
  type PodTemplateResource,
} from '../../crds/core.js';
import type { Drain } from '../../crds/pool-status.js';
import { sameContent } from '../../crds/store.js';
import { byName, must, unique } from '../../system/collections.js';
import { faultOf, ignoring, type Fault } from '../../system/fault.js';
import { mapLimited } from '../../system/limits.js';
import type { Deadlines } from '../deadlines.js';
import { announce } from '../events.js';
import { Informer } from '../informer.js';
import type { ResourceCache } from '../resource-cache.js';
import type { DisruptionRequest, DisruptionState } from './disruption-state.js';
import type { PoolState } from './drain-rule.js';
import { adoptedHolder, GUARD, guardBudget, guardPod, isOpen, isOutdated, reasonOf } from './guard-resources.js';

const AT_REST = 'it holds blocks, and is let go only once it is cordoned and its pools can do without it';

/** For each node that needs a guard, why the guard is to be closed. Undefined for one that is to stay open. */
export type WantedGuards = ReadonlyMap<string, string | undefined>;

export class NodeGuards {
  readonly templates;
  /** When each cordoned node's guard was last opened. */
  private readonly openedAtMs = new Map<string, number>();
  /** The nodes whose guards the last pass left open. */
  private leftOpen: string[] = [];
  /** When this controller last closed a guard, or saw that another had. */
  private closedAtMs = -Infinity;

  constructor(
    private readonly cache: ResourceCache,
    private readonly deadlines: Deadlines,
  ) {
    this.templates = new Informer(cache.cluster, PodTemplate);
  }

  /** The chart's template for guard pods. Without it there are no guards. */
  get template(): PodTemplateResource | undefined {
    const template = this.templates.items.get(GUARD);
    return template?.metadata.deletionTimestamp ? undefined : template;
  }

  /** True for `passMs` after a guard closed. An eviction may have slipped in just before, and needs time to show. */
  hasJustClosed(): boolean {
    return !this.deadlines.hasElapsed(this.closedAtMs, this.cache.timing.passMs);
  }

  /** One for each cordoned node whose guard is in place and closed. */
  requestsIn(state: DisruptionState): DisruptionRequest[] {
    const draining = state.storageNodes.filter(
      (node) => state.isCordoned(node) && state.budgets.has(node) && !state.isDrained(node),
    );
    for (const node of this.openedAtMs.keys()) if (!draining.includes(node)) this.openedAtMs.delete(node);
    return draining
      .filter((node) => !state.isOpen(node))
      .sort(byName)
      .map((node) => ({ node, lastTurnAtMs: this.openedAtMs.get(node) ?? -1 }));
  }

  wantedIn(state: DisruptionState, requests: readonly DisruptionRequest[]): WantedGuards {
    const turnMs = 10 * this.cache.timing.settleMs;
    // Where many nodes are cordoned and few are drained, the guards take turns. Otherwise an open guard that no drain
    // uses could hold up, for ever, the node that is really being drained.
    const reallyAbsent = new Map([...state.absent].filter(([node, how]) => how !== 'going' || state.isDrained(node)));
    const isWaitedFor = requests.some(({ node }) => state.objectionTo(node) && !state.objectionTo(node, reallyAbsent));
    const isTurnOver =
      isWaitedFor && [...this.openedAtMs.values()].every((atMs) => this.deadlines.hasElapsed(atMs, turnMs));
    const reasonFor = (node: string) => {
      const budget = state.budgets.get(node);
      if (!budget || !state.isCordoned(node)) return AT_REST;
      if (state.isDrained(node)) return reasonOf(budget);
      const objection = state.objectionTo(node);
      if (!isOpen(budget)) return objection ?? reasonOf(budget) ?? AT_REST;
      return objection ?? (isTurnOver ? 'it is the turn of another zone' : undefined);
    };
    return new Map(this.template ? state.storageNodes.map((node) => [node, reasonFor(node)]) : []);
  }

  /** Makes, closes and removes guards. A node's fault does not stop the others, and all are returned. */
  async apply(state: DisruptionState, wanted: WantedGuards): Promise<Fault[]> {
    const open = [...wanted.keys()].filter((node) => state.isOpen(node));
    const wasClosedByAnother = this.leftOpen.some((node) => !state.isOpen(node));
    this.leftOpen = open.filter((node) => wanted.get(node) === undefined);
    const isClosing = wasClosedByAnother || this.leftOpen.length < open.length;
    const nodes = unique([...wanted.keys(), ...state.guards.keys(), ...state.budgets.keys()]);
    const faults = await mapLimited(nodes, 8, (node) => this.applyTo(state, node, wanted).then(() => [], faultOf));
    if (isClosing) this.closedAtMs = this.cache.cluster.system.clock.now();
    return faults.flat();
  }

  /** Carries out a grant. */
  async open(state: DisruptionState, node: string): Promise<void> {
    const { template } = this;
    if (!template) return;
    await this.setBudget(template, node, undefined, must(state.budgets.get(node)));
    this.openedAtMs.set(node, this.cache.cluster.system.clock.now());
    this.leftOpen.push(node);
  }

  /** Replaces one guard pod of an earlier template. Until the new one runs, nothing holds its node. */
  async renewOne(state: DisruptionState): Promise<void> {
    const { template } = this;
    if (!template || state.absent.size > 0) return;
    for (const [node, pod] of state.guards) {
      if (!isOutdated(template, pod) || state.isCordoned(node) || state.objectionTo(node)) continue;
      const { store } = this.cache.cluster;
      // In one pass, since a node that is cordoned while it has no guard pod counts as drained.
      await store
        .remove(Pod, pod, { atOnce: true })
        .then(() => store.create(Pod, guardPod(template, node)))
        .catch(ignoring('NotFound', 'Conflict'));
      return;
    }
  }

  /** Makes the template the owner of the holder pods that have outlived their DaemonSet. */
  async adoptHolders(pods: readonly PodResource[]): Promise<void> {
    const { template } = this;
    for (const pod of pods) {
      const adopted = adoptedHolder(template, pod);
      if (adopted) await this.cache.cluster.store.replace(Pod, adopted).catch(ignoring('NotFound', 'Conflict'));
    }
  }

  private async applyTo(state: DisruptionState, node: string, wanted: WantedGuards): Promise<void> {
    const { store } = this.cache.cluster;
    const { template } = this;
    const [pod, budget] = [state.guards.get(node), state.budgets.get(node)];
    if (!template || !wanted.has(node)) {
      if (budget) await store.remove(Budget, budget);
      if (pod && !pod.metadata.deletionTimestamp) await store.remove(Pod, pod);
      return;
    }
    if (state.isDrained(node)) return;
    if (budget) await this.setBudget(template, node, wanted.get(node), budget);
    const image = template.template.spec.containers[0]?.image ?? '';
    if (!pod) await store.create(Pod, guardPod(template, node));
    // An ended guard pod is kept while its node is cordoned: a waiting drain would take its removal for an eviction.
    else if (hasEnded(pod) && !state.isCordoned(node)) await store.remove(Pod, pod);
    else if (pod.spec.containers[0]?.image !== image)
      await store.replace(Pod, {
        ...pod,
        spec: {
          ...pod.spec,
          containers: pod.spec.containers.map((each, index) => (index === 0 ? { ...each, image } : each)),
        },
      });
    if (!budget) await store.create(Budget, guardBudget(template, node, AT_REST));
  }

  private async setBudget(
    template: PodTemplateResource,
    node: string,
    reason: string | undefined,
    last: BudgetResource,
  ): Promise<void> {
    const { cluster, nodes } = this.cache;
    const budget = guardBudget(template, node, reason, last);
    if (sameContent(budget, last)) return;
    await cluster.store.replace(Budget, budget);
    const resource = nodes.items.get(node);
    if (!resource || reason === AT_REST) return;
    await announce(
      cluster,
      Node,
      resource,
      reason === undefined
        ? { type: 'Normal', reason: 'DrainAllowed', message: 'Its pools can do without it.' }
        : { type: 'Warning', reason: 'DrainHeld', message: `The drain waits: ${reason}.` },
    );
  }
}

/** For the pool's status: how far the drain of each of its cordoned nodes has got. */
export function describeDrains(state: DisruptionState, { storageNodes }: PoolState, wanted: WantedGuards): Drain[] {
  return [...wanted]
    .filter(([node]) => storageNodes.has(node) && state.isCordoned(node))
    .map(([node, reason]): Drain => {
      if (state.isDrained(node))
        return { node, phase: 'Drained', message: 'it counts as gone until it is uncordoned or emptied' };
      return reason === undefined
        ? { node, phase: 'Allowed', message: 'it may be drained' }
        : { node, phase: 'Held', message: reason };
    })
    .sort((a, b) => byName(a.node, b.node));
}
