// The report behind `unilrc status`: from a fresh survey if the agents are in reach, else from the pool's status.
import { measure } from '../controller/pool/status-figures.js';
import { PersistentVolume } from '../crds/core.js';
import { CSI_DRIVER } from '../crds/kind.js';
import { ErasureNode, type StorageNode } from '../crds/node.js';
import { ErasureObject } from '../crds/object.js';
import { totalOf, type PoolStatus } from '../crds/pool-status.js';
import { isPaused, type Pool } from '../crds/pool.js';
import type { Store } from '../crds/store.js';
import { trafficOf } from '../crds/traffic.js';
import { ErasureVolume } from '../crds/volume.js';
import { findPlaced, type PoolClient } from '../pool/client.js';
import type { PoolSurvey } from '../pool/health/survey.js';
import { Placement } from '../scheduler/placement.js';
import { byName, sum, unique } from '../system/collections.js';
import { Fault, ignoring } from '../system/fault.js';
import { inspectPool } from './inspect-pool.js';

export type NodeState =
  'Up' | 'Spare' | 'Rebuilding' | 'Evacuating' | 'Full' | 'Unwritable' | 'Failing' | 'DiskMissing' | 'Down';

export type PoolReport = Awaited<ReturnType<typeof reportOn>>;

export async function reportOn(store: Store, name: string | undefined, client?: PoolClient) {
  const { pool, placement: spec } = await findPlaced(store, name);
  const inPool = ({ spec: own }: { spec: { pool: string } }) => own.pool === pool.metadata.name;
  const [survey, agents, allVolumes] = await Promise.all([
    client && inspectPool(client),
    store.list(ErasureNode),
    store.list(ErasureVolume),
  ]);
  const volumes = allVolumes.filter(inPool);
  const objects = survey?.affected.size ? (await store.list(ErasureObject)).filter(inPool) : [];
  const status: PoolStatus = { ...pool.status, ...(survey && measure(survey, { volumes, objects })) };
  const placement = survey?.placement ?? new Placement(spec);
  const { health, survives, affected = [] } = status;
  if (!health || !survives)
    throw new Fault('Unavailable', `pool ${pool.metadata.name} has no status yet; is the controller running?`);

  const nodes = nodesOf(status, placement, agents, survey);
  const claims = affected.length > 0 ? await claimsIn(store) : undefined;
  return {
    pool: pool.metadata.name,
    source: survey ? 'agents' : 'controller',
    code: `${placement.code.k}-of-${placement.code.n}`,
    zones: placement.spec.zones,
    crowded: placement.isCrowded,
    paused: isPaused(pool),
    health,
    survives,
    ...writabilityOf(survey, status),
    journalBytes: sum(volumes.map((volume) => volume.status?.journalBytes ?? 0)),
    crossZoneBytes: {
      ...trafficOf(volumes.flatMap((volume) => volume.status?.crossZoneBytes ?? [])),
      repair: status.repair?.crossZoneBytes ?? 0,
    },
    unreachable:
      survey?.unreachable ??
      nodes
        .filter(({ state, slots }) => slots > 0 && ['Down', 'DiskMissing'].includes(state))
        .map(({ name: node }) => node),
    nodes,
    affected: affected.map((each) => ({ ...each, claim: each.kind === 'volume' ? claims?.get(each.name) : undefined })),
    ...activityOf(pool, status),
  };
}

function writabilityOf(survey: PoolSurvey | undefined, { conditions = [] }: PoolStatus) {
  if (survey) return { writable: survey.writable, full: survey.full };
  const says = (...reasons: string[]) => conditions.some(({ reason }) => reasons.includes(reason));
  return { writable: !says('TooManyNodesDown', 'Unavailable', 'Full'), full: says('Full') };
}

function activityOf({ spec }: Pool, status: PoolStatus) {
  const { affectedCount = 0, rebuild, scrub, drains = [], evacuations = [], conditions = [] } = status;
  const { missingBlocks = 0, stripes = 0, capacityBytes = 0, freeBytes = 0, repair = totalOf([]) } = status;
  const problems = conditions
    .filter(
      ({ type, status: holds }) =>
        ['Placed', 'NodesValid', 'HasRoom', 'ClocksAgree', 'ScrubOnTime', 'CatalogSaved'].includes(type) &&
        holds === 'False',
    )
    .map(({ reason, message }) => ({ reason, message }));
  return {
    missingBlocks,
    missingJournalCopies: status.missingJournalCopies ?? 0,
    format: status.format ?? { written: 1, olderDisks: 0 },
    slow: status.slow ?? [],
    stripes,
    capacityBytes,
    freeBytes,
    space: status.space,
    repair,
    affectedCount,
    rebuild,
    repairAfter: spec.repair.after,
    scrub,
    drains,
    evacuations,
    problems,
  };
}

/** A local pool has no PersistentVolumes (Invalid), a user may be forbidden to list them (Failed), or the call fails. */
const NOT_LISTABLE = ['Invalid', 'Failed', 'NotFound', 'Conflict', 'Unreachable', 'Stopped'] as const;

/** Each volume's claim as namespace/name, by the volume's name. The report is worth showing without them. */
async function claimsIn(store: Store): Promise<Map<string, string>> {
  const all = (await store.list(PersistentVolume).catch(ignoring(...NOT_LISTABLE))) ?? [];
  return new Map(
    all.flatMap(({ spec: { csi, claimRef } }) =>
      csi?.driver === CSI_DRIVER && claimRef
        ? [[csi.volumeHandle, `${claimRef.namespace ?? ''}/${claimRef.name ?? ''}`] as const]
        : [],
    ),
  );
}

function nodesOf(status: PoolStatus, placement: Placement, agents: readonly StorageNode[], survey?: PoolSurvey) {
  const loads = new Map([...placement.loads()].map(([{ id }, slots]) => [id, slots]));
  const resources = new Map(agents.map((agent) => [agent.metadata.name, agent]));
  const down = new Set(status.down?.map(({ disk }) => disk));
  const emptying = unique(status.evacuations?.flatMap(({ node, phase }) => (phase === 'Moving' ? [node] : [])) ?? []);
  return placement.spec.nodes
    .map(({ name, zone, disks: ids }) => {
      const [agent, reply] = [resources.get(name), survey?.replies.get(name)];
      const listed = agent?.spec.disks.filter(({ id }) => ids.includes(id)) ?? [];
      const present = survey ? (reply?.disks ?? []) : listed.filter(({ id }) => !down.has(id));
      const reported = agent?.status?.pools.find(({ id }) => id === placement.poolId)?.missingBlocks ?? 0;
      const missingBlocks = reply ? sum(reply.missing.map(({ count }) => count)) : reported;
      const slots = sum(ids.map((id) => loads.get(id) ?? 0));
      const faults = listed.map(({ fault }) => fault?.reason);
      const candidates: [NodeState, boolean][] = [
        ['Down', survey ? !reply : present.length === 0],
        ['DiskMissing', ids.some((id) => loads.has(id) && !present.some((disk) => disk.id === id))],
        ['Failing', faults.includes('Failing')],
        ['Unwritable', faults.includes('Unwritable')],
        ['Full', present.some(({ freeBytes }) => freeBytes === 0)],
        ['Evacuating', emptying.includes(name)],
        ['Rebuilding', missingBlocks > 0],
        ['Spare', slots === 0],
      ];
      const disks = present.length > 0 ? present : listed;
      return {
        name,
        zone,
        state: candidates.find(([, applies]) => applies)?.[0] ?? 'Up',
        slots,
        missingBlocks,
        capacityBytes: sum(disks.map(({ capacityBytes }) => capacityBytes)),
        freeBytes: sum(disks.map(({ freeBytes }) => freeBytes)),
      };
    })
    .sort((a, b) => byName(a.zone, b.zone) || byName(a.name, b.name));
}
