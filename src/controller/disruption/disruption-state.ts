// The storage nodes at one moment: what each holds, and how its guard and its agent's pod are.
import {
  COMPONENT,
  isBeingRemoved,
  isCordoned,
  type BudgetResource,
  type ClusterNode,
  type PodResource,
} from '../../crds/core.js';
import type { PlacementSpec } from '../../crds/placement.js';
import type { PoolSurvey } from '../../pool/health/survey.js';
import { disksOf } from '../../scheduler/placement.js';
import { unique } from '../../system/collections.js';
import type { ResourceCache } from '../resource-cache.js';
import { objectionTo, type Absence, type PoolState } from './drain-rule.js';
import { guardedNode, isOpen } from './guard-resources.js';

/** A wish to disrupt a node: to drain it, or with `pod`, to replace its agent. */
export interface DisruptionRequest {
  readonly node: string;
  readonly pod?: PodResource;
  /** When this node's guard was last opened or, with `pod`, any agent was last restarted. -1 for never. */
  readonly lastTurnAtMs: number;
}

export const isReady = ({ metadata, status }: PodResource): boolean =>
  !metadata.deletionTimestamp &&
  !!status?.conditions?.some(({ type, status: holds }) => type === 'Ready' && holds === 'True');

/** The indexes of the disks that have slots, or that slots are moving from. */
const usedDisks = new WeakMap<PlacementSpec, Set<number>>();

/** The storage nodes come from the resources alone, so that no guard is removed for lack of an agent's answer. */
export function stateOfPool(
  cache: ResourceCache,
  name: string,
  spec: PlacementSpec,
  survey?: PoolSurvey,
): Omit<PoolState, 'unsettled' | 'zonesMixed'> {
  const { volumes, objects } = cache.contentsOf(name);
  const members = volumes.flatMap(
    ({ metadata, status }) => status?.journal?.map((member) => ({ volume: metadata.name, ...member })) ?? [],
  );
  const used = usedDisks.get(spec) ?? new Set([...spec.sets.flat(), ...spec.moves.map((move) => move[2] ?? -1)]);
  usedDisks.set(spec, used);
  const withMembers = new Set(members.map(({ disk }) => disk));
  const disks = disksOf(spec);
  const sound = new Set(
    [...(survey?.replies.values() ?? [])].flatMap((reply) =>
      reply.disks.filter(({ writable }) => writable).map(({ id }) => id),
    ),
  );
  const missing = new Set(survey?.journals.flatMap((journal) => journal.missing.map(({ id }) => id)));
  const storageNodes = new Map(
    disks.filter(({ id }, index) => used.has(index) || withMembers.has(id)).map(({ node, zone }) => [node, zone]),
  );
  const nodesWhere = (holds: (resource: ClusterNode) => boolean) =>
    new Set(
      [...cache.nodes.items].flatMap(([node, resource]) => (storageNodes.has(node) && holds(resource) ? node : [])),
    );
  const emptying = nodesWhere(isBeingRemoved);
  for (const { node, phase } of cache.pools.items.get(name)?.status?.evacuations ?? [])
    if (phase === 'Refused') emptying.delete(node);
  return {
    name,
    storageNodes,
    cordoned: nodesWhere(isCordoned),
    emptying,
    survey: survey && survey.placement.epoch >= spec.epoch ? survey : undefined,
    isEmpty: survey?.stripes === 0 && volumes.length + objects.length === 0,
    lostMembers: members
      .filter(({ id, disk }) => !sound.has(disk) || missing.has(id))
      .map(({ volume, disk }) => ({ volume, node: disks.find(({ id }) => id === disk)?.node })),
  };
}

export class DisruptionState {
  readonly guards = new Map<string, PodResource>();
  readonly budgets = new Map<string, BudgetResource>();
  readonly agentPods: PodResource[] = [];
  /** The nodes that hold a part of any pool, and that the cluster still has. */
  readonly storageNodes: string[];
  readonly absent = new Map<string, Absence>();

  constructor(
    private readonly cache: ResourceCache,
    readonly pools: readonly PoolState[],
    pods: Iterable<PodResource>,
    budgets: Iterable<BudgetResource>,
    isGuarding: boolean,
  ) {
    for (const budget of budgets) this.budgets.set(guardedNode(budget) ?? '', budget);
    for (const pod of pods) {
      const component = pod.metadata.labels?.[COMPONENT];
      if (component === 'agent') this.agentPods.push(pod);
      else if (component === 'guard') this.guards.set(guardedNode(pod) ?? '', pod);
    }
    const all = unique(pools.flatMap(({ storageNodes }) => [...storageNodes.keys()]));
    this.storageNodes = all.filter((node) => cache.nodes.items.has(node));
    for (const pod of this.agentPods) if (!isReady(pod)) this.absent.set(pod.spec.nodeName ?? '', 'restarting');
    this.noteDepartures(all, isGuarding);
  }

  private noteDepartures(nodes: readonly string[], isGuarding: boolean): void {
    for (const node of nodes) {
      const budget = this.budgets.get(node);
      const guard = this.guards.get(node);
      if (this.isDrained(node) || this.isOpen(node)) this.absent.set(node, 'going');
      // The API server evicts a pod that is not running without looking at its budget.
      else if (isGuarding && (!budget || guard?.status?.phase !== 'Running' || !this.cache.nodes.items.has(node)))
        this.absent.set(node, 'unguarded');
    }
  }

  /** Why some pool cannot do without the node while the nodes in `absent` are away, if that is so. */
  objectionTo(node: string, absent: ReadonlyMap<string, Absence> = this.absent): string | undefined {
    for (const pool of this.pools) {
      const reason = objectionTo(node, pool, absent);
      if (reason) return reason;
    }
    return undefined;
  }

  isOpen(node: string): boolean {
    const budget = this.budgets.get(node);
    return !!budget && isOpen(budget);
  }

  lacksAgentPod(node: string): boolean {
    return this.storageNodes.includes(node) && !this.agentPods.some(({ spec }) => spec.nodeName === node);
  }

  isCordoned(node: string): boolean {
    const resource = this.cache.nodes.items.get(node);
    return !!resource && isCordoned(resource);
  }

  /** A guard's budget is made after its pod and outlives it, so a budget with no pod means that the pod was evicted. */
  isDrained(node: string): boolean {
    const guard = this.guards.get(node);
    return this.isCordoned(node) && this.budgets.has(node) && (!guard || !!guard.metadata.deletionTimestamp);
  }
}
