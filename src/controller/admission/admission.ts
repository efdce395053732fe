// Admission: refuses unsafe placements, deletions that would take data with them and evictions of closed guards, and
// warns of a pool that cannot be placed. It only reads. webhook.ts serves it to the API server, in every
// controller process, leader or not.
import * as z from 'zod';
import { Budget, Node } from '../../crds/core.js';
import { ErasureNode } from '../../crds/node.js';
import { ErasureObject } from '../../crds/object.js';
import { ErasurePlacement, type PlacementSpec } from '../../crds/placement.js';
import { ErasurePool, type Pool } from '../../crds/pool.js';
import { labelOf } from '../../crds/selector.js';
import { sameContent, type Store } from '../../crds/store.js';
import { ErasureSnapshot, ErasureVolume } from '../../crds/volume.js';
import { planPool, TRIAL_POOL_ID } from '../../scheduler/plan.js';
import { verify } from '../../scheduler/verify.js';
import { listed } from '../../system/format.js';
import { describeIssues } from '../../system/schema-errors.js';
import { isVisible } from '../../volume/provision.js';
import { guardedNode, isOpen, reasonOf } from '../disruption/guard-resources.js';
import { barredNodes, describeLeftOut } from '../pool/agent-scheduling.js';
import { assess } from '../pool/eligibility.js';

export const admissionRequest = z.object({
  uid: z.string(),
  kind: z.object({ kind: z.string() }),
  name: z.string().optional(),
  operation: z.string(),
  object: z.unknown().optional(),
  oldObject: z.looseObject({ metadata: z.looseObject({ name: z.string() }) }).nullish(),
});
type Request = z.infer<typeof admissionRequest>;

export interface Verdict {
  readonly denial?: string;
  /** The denial is temporary, so the caller should try again. */
  readonly isTemporary?: boolean;
  readonly warning?: string;
}

export async function admit(store: Store, request: Request): Promise<Verdict> {
  const { kind, operation, object, oldObject } = request;
  if (kind.kind === 'Eviction')
    return { denial: await objectionToEvicting(store, request.name ?? ''), isTemporary: true };
  if (operation === 'DELETE')
    return { denial: await objectionToDeleting(store, kind.kind, oldObject?.metadata.name ?? '') };
  if (kind.kind === ErasurePool.kind) {
    const pool = ErasurePool.schema.safeParse(object).data;
    return { warning: pool && (await obstacleToPlacing(store, pool)) };
  }
  const { data: placement, error } = ErasurePlacement.schema.safeParse(object);
  if (!placement) return { denial: `MalformedPlacement: ${describeIssues(error)}` };
  const last = ErasurePlacement.schema.safeParse(oldObject).data?.spec;
  if (sameContent(last, placement.spec)) return {};
  const refusal =
    verify(placement.spec) ?? verify(await withClusterFacts(store, placement.metadata.name, placement.spec, last));
  return { denial: refusal && `${refusal.reason}: ${refusal.message}` };
}

/** The placement with zones from the Nodes and the slot limit from the pool, since an edit could misstate either. */
async function withClusterFacts(
  store: Store,
  name: string,
  spec: PlacementSpec,
  last?: PlacementSpec,
): Promise<PlacementSpec> {
  const pool = await store.get(ErasurePool, name);
  if (!pool) return spec;
  const labelled = new Map(
    (await store.list(Node)).map(({ metadata }) => [
      metadata.name,
      labelOf(metadata.labels ?? {}, pool.spec.topologyKey),
    ]),
  );
  const before = new Map(last?.nodes.map((node) => [node.name, node.zone]));
  const nodes = spec.nodes.map((node) =>
    before.get(node.name) === node.zone
      ? node
      : { ...node, zone: labelled.get(node.name) ?? before.get(node.name) ?? node.zone },
  );
  return { ...spec, nodes, maxBlocksPerNode: Math.max(pool.spec.maxBlocksPerNode, last?.maxBlocksPerNode ?? 1) };
}

async function obstacleToPlacing(store: Store, pool: Pool): Promise<string | undefined> {
  const { name, deletionTimestamp } = pool.metadata;
  if (deletionTimestamp || (await store.get(ErasurePlacement, name))) return undefined;
  const nodes = new Map((await store.list(Node)).map((node) => [node.metadata.name, node]));
  const agents = new Map((await store.list(ErasureNode)).map((agent) => [agent.metadata.name, agent]));
  const barred = await barredNodes(store, pool, nodes.values(), agents);
  for (const { node } of barred) nodes.delete(node);
  const leftOut = listed(describeLeftOut(barred, 8), 8, ' ');
  const livenessOf = (node: string) => (agents.has(node) ? 'alive' : 'dead');
  const { offers, awaited } = assess({
    pool,
    nodes,
    agents,
    livenessOf,
    now: '',
    elapsedMs: () => 0,
    returning: new Set(),
    renewalOf: () => undefined,
  });
  const plan = planPool(TRIAL_POOL_ID, pool.spec, offers);
  if (!('reason' in plan)) return leftOut ? `pool ${name} cannot use every node. ${leftOut}` : undefined;
  const silent = awaited.length > 0 ? ` No agent is running on ${listed(awaited)}.` : '';
  return `pool ${name} cannot be placed yet. ${plan.reason}: ${plan.message}${silent} ${leftOut}`.trimEnd();
}

/** The guard's budget would refuse the eviction too, but without saying why, and not if the chart leaves it to the webhook. */
async function objectionToEvicting(store: Store, guard: string): Promise<string | undefined> {
  const budget = await store.get(Budget, guard);
  return budget && !isOpen(budget)
    ? `node ${guardedNode(budget) ?? ''} cannot go yet: ${reasonOf(budget) ?? ''}`
    : undefined;
}

async function objectionToDeleting(store: Store, kind: string, name: string): Promise<string | undefined> {
  if (kind === ErasurePlacement.kind) {
    const pool = await store.get(ErasurePool, name);
    return pool && `it is the map to the data of pool ${name}, and goes when that pool is deleted`;
  }
  // Deleting a CustomResourceDefinition deletes its resources, and so their data, without asking for each.
  const isAffected = (pool?: string) => kind !== ErasurePool.kind || pool === name;
  const [volumes, snapshots, objects] = await Promise.all([
    store.list(ErasureVolume),
    store.list(ErasureSnapshot),
    store.list(ErasureObject),
  ]);
  const contents = [
    ...volumes
      .filter((each) => isVisible(each) && isAffected(each.spec.pool))
      .map(({ metadata }) => `volume ${metadata.name}`),
    ...snapshots
      .filter(({ status }) => status?.pool && isAffected(status.pool))
      .map(({ metadata }) => `snapshot ${metadata.name}`),
    ...objects
      .filter(({ metadata, spec }) => !metadata.deletionTimestamp && isAffected(spec.pool))
      .map(({ spec }) => `object ${spec.name}`),
  ];
  const container = kind === ErasurePool.kind ? `pool ${name}` : 'unilrc';
  return contents.length > 0 ? `${container} still holds ${listed(contents)}; delete what it holds first` : undefined;
}
