// Which disks a pool may use: turns Nodes, ErasureNodes and liveness into offers for the planner. A pure function.
import { isCordoned, type ClusterNode } from '../../crds/core.js';
import { isEvacuated, type DiskFault, type StorageNode } from '../../crds/node.js';
import type { PoolStatus } from '../../crds/pool-status.js';
import type { Pool } from '../../crds/pool.js';
import { labelOf, selects } from '../../crds/selector.js';
import { millisecondsOf } from '../../crds/units.js';
import type { Offer } from '../../scheduler/offer.js';
import type { Disk, Placement } from '../../scheduler/placement.js';
import type { Refusal } from '../../scheduler/verify.js';
import { at, byName, groupBy, unique } from '../../system/collections.js';
import { listed } from '../../system/format.js';
import type { DiskId } from '../../system/ids.js';
import type { LeaseState } from '../liveness.js';

/**
 * Disks that are refused because another node has the same id, by id and node. A disk that was moved looks the same,
 * so a copy is `proven` only once the original's node has renewed its Lease since the copy was first seen.
 */
export type Copies = ReadonlyMap<string, { renewal?: string; proven: boolean }>;

export interface Observed {
  readonly pool: Pool;
  readonly placement?: Placement;
  readonly nodes: ReadonlyMap<string, ClusterNode>;
  readonly agents: ReadonlyMap<string, StorageNode>;
  readonly livenessOf: (node: string) => LeaseState;
  /** As RFC 3339. */
  readonly now: string;
  /** How long ago a timestamp in a resource was written, whatever the clock that wrote it said. */
  readonly elapsedMs: (since: string) => number;
  /** Zones that are coming back from an outage, whose remaining nodes are given time to follow. */
  readonly returning: ReadonlySet<string>;
  /** Disks that were seen, under this placement, to hold nothing that belongs on another. */
  readonly drained?: ReadonlySet<DiskId>;
  /** From the last assessment. */
  readonly copies?: Copies;
  /** When the node's Lease was last renewed. */
  readonly renewalOf: (node: string) => string | undefined;
}

export interface Assessment {
  readonly offers: Offer[];
  readonly down: NonNullable<PoolStatus['down']>;
  readonly complaints: Refusal[];
  readonly copies: Copies;
  /** Nodes that the pool could use, and whose agents have not shown up. */
  readonly awaited: string[];
  /** A node with slots now says that it is in another of the pool's zones. */
  readonly zonesMixed: boolean;
}

/** A disk as an ErasureNode lists it. */
interface ReportedDisk {
  readonly id: DiskId;
  readonly node: string;
  readonly path: string;
  readonly capacityBytes: number;
  readonly freeBytes: number;
  readonly fault?: DiskFault;
  /** When the ErasureNode was made. */
  readonly since: string;
}

export function assess(observed: Observed): Assessment {
  const { pool, placement, nodes, livenessOf } = observed;
  const withSlots = new Set([...(placement?.loads().keys() ?? [])].map(({ id }) => id));
  const { reported, complaints, copies } = resolveDuplicates(observed);
  const offers: Offer[] = [];
  const unlabelled: string[] = [];
  const moved = new Map<string, { from: string; to: string }>();
  for (const report of reported.values()) {
    const { id, node, capacityBytes } = report;
    const known = placement?.disk(id);
    const { zone, wanted } = standingOf(pool, nodes.get(node));
    if (zone === undefined) {
      if (wanted || known) unlabelled.push(node);
      if (known) offers.push({ ...known, capacityBytes, state: 'held' });
    } else {
      offers.push(...offerOf(observed, report, zone, wanted, withSlots.has(id)));
      if (known && withSlots.has(id) && known.zone !== zone) moved.set(node, { from: known.zone, to: zone });
    }
  }
  complaints.push(
    ...labelComplaints(pool, unlabelled, moved),
    ...diskComplaints(observed, reported),
    ...setupComplaints(observed),
  );
  const absent = absentDisks(observed, reported, withSlots);
  const awaited = [...nodes].filter(([name, node]) => {
    const { zone, wanted } = standingOf(pool, node);
    return wanted && zone !== undefined && livenessOf(name) !== 'alive';
  });
  return {
    offers: [...offers, ...absent.offers].sort((a, b) => (a.id < b.id ? -1 : 1)),
    down: absent.down,
    copies,
    complaints,
    awaited: awaited.map(([name]) => name).sort(byName),
    zonesMixed: [...moved.values()].some(({ to }) => placement?.spec.zones.includes(to)),
  };
}

function offerOf(observed: Observed, report: ReportedDisk, zone: string, wanted: boolean, hasSlots: boolean): Offer[] {
  const { id, node, capacityBytes, freeBytes, fault } = report;
  const [agent, clusterNode] = [observed.agents.get(node), observed.nodes.get(node)];
  const disk = { id, node, zone, capacityBytes };
  // A disk under evacuation gets no new slots. One that has slots stays up until evacuation.ts grants the request.
  const isShunned = !hasSlots && !!agent && isEvacuated(agent, id);
  if (wanted && !fault && (!isShunned || replacesLostDisk(observed, report))) {
    const lastResort = isShunned || freeBytes === 0 || (!!clusterNode && isCordoned(clusterNode));
    return [{ ...disk, state: 'up', lastResort }];
  }
  return outgoingOffer(observed, report, disk, wanted, hasSlots);
}

/** Whether the node has lost a disk with slots. Those may have nowhere else to go, though the node is to be emptied. */
function replacesLostDisk({ placement, agents }: Observed, { node }: ReportedDisk): boolean {
  const present = agents.get(node)?.spec.disks.map(({ id }) => id) ?? [];
  return [...(placement?.loads().keys() ?? [])].some((disk) => disk.node === node && !present.includes(disk.id));
}

/** For a disk that is faulty, unwanted or evacuated. It stays on offer only while it may still hold blocks. */
function outgoingOffer(
  observed: Observed,
  { id, fault }: ReportedDisk,
  disk: Omit<Offer, 'state'>,
  wanted: boolean,
  hasSlots: boolean,
): Offer[] {
  const isUnwritable = fault?.reason === 'Unwritable';
  if (hasSlots)
    return [{ ...disk, state: wanted && isUnwritable && !isOverdue(observed, fault.since) ? 'held' : 'leaving' }];
  // A disk that cannot be written will never be seen to be empty.
  return observed.placement?.disk(id) && !observed.drained?.has(id) && !isUnwritable && !fault?.unwritable
    ? [{ ...disk, state: 'leaving' }]
    : [];
}

function standingOf({ spec }: Pool, node: ClusterNode | undefined): { zone?: string; wanted: boolean } {
  const labels = node?.metadata.labels ?? {};
  const zone = labelOf(labels, spec.topologyKey) || undefined;
  const allowed = zone === undefined || spec.zones.length === 0 || spec.zones.includes(zone);
  return { zone, wanted: allowed && selects(spec.nodeSelector, labels) };
}

/** Each disk that a live agent has. Of two with one id, that on the placement's node wins, or else the older node's. */
function resolveDuplicates(observed: Observed) {
  const { agents, livenessOf, placement, pool } = observed;
  const copies = new Map<string, { renewal?: string; proven: boolean }>();
  const all = [...agents.values()].flatMap(({ metadata: { name, creationTimestamp }, spec }): ReportedDisk[] =>
    spec.disks.map((disk) => ({ ...disk, node: name, since: creationTimestamp ?? '' })),
  );
  const reported = new Map<DiskId, ReportedDisk>();
  const complaints: Refusal[] = [];
  const standing = all.filter(({ node, capacityBytes }) => livenessOf(node) !== 'dead' && capacityBytes > 0);
  for (const [id, rivals] of groupBy(standing, (report) => report.id)) {
    const rank = ({ node, since }: ReportedDisk) => `${node === placement?.disk(id)?.node ? 0 : 1} ${since} ${node}`;
    const first = at(
      rivals.sort((a, b) => byName(rank(a), rank(b))),
      0,
    );
    const originalNode = placement?.disk(id)?.node ?? first.node;
    // A copy is stale, so it does not take over from an original that is only rebooting.
    const since = pool.status?.down?.find(({ disk }) => disk === id)?.since;
    const waits =
      first.node !== originalNode &&
      observed.copies?.get(`${id} ${first.node}`)?.proven &&
      !(since && isOverdue(observed, since));
    if (livenessOf(first.node) === 'alive' && !waits) reported.set(id, first);
    const refused = rivals.slice(waits ? 0 : 1).filter(({ node }) => livenessOf(node) === 'alive');
    for (const { node } of refused) copies.set(`${id} ${node}`, noteCopy(observed, `${id} ${node}`, originalNode));
    if (refused.length === 0) continue;
    const names = listed(refused.map(({ node }) => node));
    const message = `Disk ${id} is on ${waits ? originalNode : first.node}, so its copy on ${names} is refused. Empty the copy's directory.`;
    complaints.push({ reason: 'DuplicateDiskId', message });
  }
  return { reported, complaints, copies };
}

function labelComplaints({ spec }: Pool, unlabelled: string[], moved: Map<string, { from: string; to: string }>) {
  const complaints: Refusal[] = [];
  if (moved.size > 0) {
    const changes = listed([...moved].map(([node, { from, to }]) => `${node} from ${from} to ${to}`).sort(byName));
    const message = `${spec.topologyKey} changed on ${changes}. Its slots move to other nodes of the old zone, if there are any.`;
    complaints.push({ reason: 'ZoneLabelChanged', message });
  }
  if (unlabelled.length > 0) {
    const names = listed(unique(unlabelled).sort(byName));
    const message = `${spec.topologyKey} is missing on ${names}. Such a node gets no slots until it is labelled.`;
    complaints.push({ reason: 'ZoneLabelMissing', message });
  }
  return complaints;
}

function diskComplaints({ pool, nodes }: Observed, reported: ReadonlyMap<DiskId, ReportedDisk>): Refusal[] {
  return [...reported.values()].flatMap(({ node, path, fault }) => {
    if (!fault || !standingOf(pool, nodes.get(node)).wanted) return [];
    const trouble = fault.reason === 'Failing' ? 'keeps failing, and is taken out. Replace it' : 'cannot be written';
    return [
      {
        reason: `Disk${fault.reason}`,
        message: `Disk ${path} of ${node} ${trouble}. Its last error: ${fault.message}.`,
      },
    ];
  });
}

/** Disks that are not there, have no inodes left, or share a filesystem. */
function setupComplaints({ pool, nodes, agents, livenessOf }: Observed): Refusal[] {
  const live = [...agents].filter(([node]) => livenessOf(node) === 'alive' && standingOf(pool, nodes.get(node)).wanted);
  const missing = live.flatMap(([node, { spec }]) =>
    (spec.missingDisks ?? []).map(({ path, message }) => ({
      reason: 'DiskMissing',
      message: `Disk ${path} of ${node} is missing: ${message}.`,
    })),
  );
  const disks = live.flatMap(([node, { spec }]) => spec.disks.map((disk) => ({ ...disk, node })));
  const exhausted = disks
    .filter(({ outOfInodes }) => outOfInodes)
    .map(({ path, node }) => ({
      reason: 'DiskOutOfInodes',
      message: `Disk ${path} of ${node} has no room, since its filesystem is out of inodes.`,
    }));
  const shared = disks
    .filter(({ path, sharedWith }) => sharedWith?.every((other) => path < other))
    .map(({ path, node, sharedWith = [] }) => ({
      reason: 'DisksShareFilesystem',
      message: `Disks ${listed([path, ...sharedWith])} of ${node} are on one filesystem, whose room is counted once. Give each its own.`,
    }));
  return [...missing, ...exhausted, ...shared];
}

/** The placement's disks that no live agent has. */
function absentDisks(observed: Observed, reported: ReadonlyMap<DiskId, ReportedDisk>, withSlots: ReadonlySet<DiskId>) {
  const { pool, placement, nodes, agents, livenessOf, now, returning } = observed;
  const missedSince = new Map(pool.status?.down?.map(({ disk, since }) => [disk, since]));
  const withEmptyDisk = new Set(
    [...reported.values()].filter(({ id, fault }) => !withSlots.has(id) && !fault).map(({ node }) => node),
  );
  const isLost = ({ id, node, zone }: Disk, since: string) => {
    const mayReturn = agents.get(node)?.spec.missingDisks?.some((missing) => missing.id === id);
    // The node is back, and has an empty disk in this one's place or this one had no slots: nothing is worth the wait.
    if (livenessOf(node) === 'alive' && ((withEmptyDisk.has(node) && !mayReturn) || !withSlots.has(id))) return true;
    const isGone = !nodes.has(node) && livenessOf(node) === 'dead';
    return (isGone || isOverdue(observed, since)) && livenessOf(node) !== 'unknown' && !returning.has(zone);
  };
  const offers: Offer[] = [];
  const down: Assessment['down'] = [];
  for (const disk of placement?.disks.filter(({ id }) => !reported.has(id)) ?? []) {
    const since = missedSince.get(disk.id) ?? (livenessOf(disk.node) === 'unknown' ? undefined : now);
    if (since) down.push({ node: disk.node, disk: disk.id, since });
    offers.push({ ...disk, capacityBytes: 1, state: since && isLost(disk, since) ? 'lost' : 'held' });
  }
  return { offers, down };
}

function isOverdue({ pool, elapsedMs }: Observed, since: string): boolean {
  return elapsedMs(since) >= millisecondsOf(pool.spec.repair.after);
}

function noteCopy({ copies, renewalOf }: Observed, key: string, originalNode: string) {
  const renewal = renewalOf(originalNode);
  const last = copies?.get(key) ?? { renewal, proven: false };
  return { renewal, proven: last.proven || last.renewal !== renewal };
}
