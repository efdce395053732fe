// Counts the bytes that a volume's owner exchanges with agents in other zones, by purpose. Clouds bill for them.
import { Node } from '../crds/core.js';
import { labelOf } from '../crds/selector.js';
import { TRAFFIC_PURPOSES, trafficOf, type Traffic, type TrafficPurpose } from '../crds/traffic.js';
import type { Agents } from '../pool/agents.js';
import type { PoolClient } from '../pool/client.js';
import { WRITE } from '../protocol/pool-methods.js';
import type { Placement } from '../scheduler/placement.js';
import { tolerating } from '../system/system.js';
import type { RunContext } from './run-context.js';

/** A volume that only reads would otherwise write its status every few seconds. */
const REPORT_MS = 60_000;

function purposeOf(method: string, params: unknown): TrafficPurpose {
  if (method === WRITE.name) return (params as { purpose: string }).purpose === 'data' ? 'write' : 'upkeep';
  return method.startsWith('journal.') ? 'journal' : method.startsWith('lists.') ? 'upkeep' : 'read';
}

const zonesOf = new WeakMap<Placement, Map<string, string>>();

function zoneIn(placement: Placement, node: string): string | undefined {
  if (!zonesOf.has(placement))
    zonesOf.set(placement, new Map(placement.spec.nodes.map(({ name, zone }) => [name, zone])));
  return zonesOf.get(placement)?.get(node);
}

export class ZoneTraffic {
  /** All that these carry counts as upkeep. */
  readonly upkeepAgents: Agents;
  /** While it is not known, the owner is taken to be outside every zone. */
  private zone: string | undefined;
  private mayAskNode: boolean;
  private readonly counted = trafficOf([]);
  private reported = { traffic: trafficOf([]), atMs: -Infinity };
  /** The totals of earlier runs. */
  private earlier?: Traffic;

  constructor(
    private readonly context: RunContext,
    private readonly client: PoolClient,
    private readonly place: { node: string; zone?: string | undefined; mounted?: boolean },
  ) {
    const { agents } = client;
    this.zone = place.zone ?? zoneIn(agents.view.placement, place.node);
    this.mayAskNode = this.zone === undefined && !!place.mounted;
    this.upkeepAgents = agents.twin();
    this.upkeepAgents.onTraffic = (node, _, __, bytes) => this.count(node, 'upkeep', bytes);
    agents.onTraffic = (node, method, params, bytes) => this.count(node, purposeOf(method, params), bytes);
  }

  /** A node with no disks is not in the placement, so its zone comes from its labels. */
  async findZone(): Promise<void> {
    if (!this.mayAskNode) return;
    const { store, pool, system } = this.client;
    const asking = store.get(Node, this.place.node).then((node) => node?.metadata.labels ?? {});
    const labels = await asking.catch(tolerating(system, "reading a node's zone", 'Unreachable', 'Stopped'));
    if (labels) [this.zone, this.mayAskNode] = [labelOf(labels, pool.spec.topologyKey), false];
  }

  /** This run's counts, which unless `isFinal` change once a minute at most. */
  forStatus(isFinal = false): Traffic {
    const atMs = this.context.system.clock.now();
    const hasChanged = TRAFFIC_PURPOSES.some((purpose) => this.counted[purpose] !== this.reported.traffic[purpose]);
    if (isFinal || (hasChanged && atMs - this.reported.atMs >= REPORT_MS))
      this.reported = { traffic: { ...this.counted }, atMs };
    return this.reported.traffic;
  }

  /** `inStatus` is taken for the earlier runs' totals the first time, before this run has added to it. */
  withEarlier(own: Traffic, inStatus: Traffic | undefined): Traffic {
    return trafficOf([own, (this.earlier ??= inStatus ?? trafficOf([]))]);
  }

  private count(node: string, purpose: TrafficPurpose, bytes: number): void {
    if (bytes === 0 || (this.zone !== undefined && zoneIn(this.client.agents.view.placement, node) === this.zone))
      return;
    this.counted[purpose] += bytes;
    this.context.meter?.crossedZones(this.context.name, purpose, bytes);
  }
}
