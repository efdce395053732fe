// Runs every check in turn.
import { obstacleToAgent } from '../../controller/pool/agent-scheduling.js';
import { isNotReady, Namespace, Node, type ClusterNode } from '../../crds/core.js';
import { groupBy } from '../../system/collections.js';
import { isFault } from '../../system/fault.js';
import { installationFindings, podSecurityFinding, poolsOf } from './cluster-checks.js';
import { snapshotsFinding, versionFinding, zonesFinding } from './cluster-checks.js';
import { byNodes, skipped, type Finding } from './findings.js';
import { nodeFindings } from './node-checks.js';
import { probeNodes, type Probe } from './probe-pods.js';
import type { Examined, Settings } from './settings.js';

const MOST_PROBES = 200;

export interface Examination {
  readonly findings: readonly Finding[];
  readonly probes: readonly Probe[];
}

/** One of each zone in turn, so that a sample has every zone, and a probe's peers are in all of them. */
function acrossZones(nodes: readonly ClusterNode[], key: string): ClusterNode[] {
  const zones = [...groupBy(nodes, ({ metadata }) => metadata.labels?.[key] ?? '').values()];
  const ranked = zones.flatMap((own) => own.map((node, rank) => ({ node, rank })));
  return ranked.sort((a, b) => a.rank - b.rank).map(({ node }) => node);
}

/** A check that the user may not make is reported as such, and the others go on. */
async function permitted(check: string, run: () => Promise<Finding | Finding[]>): Promise<Finding[]> {
  try {
    return [await run()].flat();
  } catch (error) {
    if (!isFault(error, 'Failed')) throw error;
    return [skipped(check, error.message, 'Run this as an administrator of the cluster.')];
  }
}

export async function examine(
  cluster: Examined,
  settings: Settings,
  withProbes: boolean,
  signal: AbortSignal,
): Promise<Examination> {
  const [nodes, pools] = [await cluster.store.list(Node), await poolsOf(cluster)];
  const findings = [
    await versionFinding(cluster),
    zonesFinding(nodes, settings, pools),
    ...(await permitted('pod security', () => podSecurityFinding(cluster, settings))),
    ...(await permitted('snapshots', () => snapshotsFinding(cluster))),
    ...(await installationFindings(cluster, settings, pools)),
  ];
  let probes: Probe[] = [];
  const lookAtNodes = async () => {
    if (!withProbes)
      return skipped('nodes', 'disks, kernels, ports and clocks were not looked at', 'Leave out --no-probes.');
    const linux = nodes.filter((node) => !obstacleToAgent({ tolerations: [{ operator: 'Exists' }] }, node));
    const ready = linux.filter((node) => !isNotReady(node));
    const names = acrossZones(ready, pools[0]?.spec.topologyKey ?? 'topology.kubernetes.io/zone').map(
      ({ metadata }) => metadata.name,
    );
    const ownNamespace = !(await cluster.store.get(Namespace, cluster.namespace));
    probes = await probeNodes(cluster, settings, names.slice(0, MOST_PROBES), { ownNamespace, signal });
    const storage = new Set(
      ready.filter((node) => !obstacleToAgent(settings.agents, node)).map(({ metadata }) => metadata.name),
    );
    const notReady = skipped('nodes', 'a node that is not ready was not looked at', 'Bring it back, or delete it.');
    const unsampled = skipped('nodes', `only ${MOST_PROBES} nodes are looked at`, 'Make sure that the rest are alike.');
    return [
      ...nodeFindings(probes, (node) => storage.has(node), settings.webhookPort),
      ...byNodes(linux.filter(isNotReady).map(({ metadata }) => [metadata.name, notReady])),
      ...byNodes(names.slice(MOST_PROBES).map((name) => [name, unsampled])),
    ];
  };
  findings.push(...(await permitted('nodes', lookAtNodes)));
  return { findings, probes };
}
