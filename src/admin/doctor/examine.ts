// Runs every check in turn.
import { obstacleToAgent } from '../../controller/pool/agent-scheduling.js';
import { isNotReady, Namespace, Node, type ClusterNode } from '../../crds/core.js';
import { groupBy } from '../../system/collections.js';
import { faultOf } from '../../system/fault.js';
import { installationFindings, podSecurityFinding, poolsOf } from './cluster-checks.js';
import { snapshotsFinding, versionFinding, zonesFinding } from './cluster-checks.js';
import { byNodes, failed, skipped, type Finding } from './findings.js';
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

/** A check that cannot be made is reported as such, and the others go on. */
async function attempted(check: string, run: () => Promise<Finding | Finding[]>): Promise<Finding[]> {
  try {
    return [await run()].flat();
  } catch (error) {
    const { code, message } = faultOf(error);
    if (code === 'Stopped') throw error;
    return code === 'Failed'
      ? [skipped(check, message, 'Run this as an administrator of the cluster.')]
      : [failed(check, message, "Run this again, and if it stays so, see the API server's log.")];
  }
}

const namesOf = (nodes: readonly ClusterNode[]) => nodes.map(({ metadata }) => metadata.name);

async function examineNodes(
  cluster: Examined,
  settings: Settings,
  nodes: readonly ClusterNode[],
  zoneKey: string,
  signal: AbortSignal,
): Promise<Examination> {
  const linux = nodes.filter((node) => !obstacleToAgent({ tolerations: [{ operator: 'Exists' }] }, node));
  const ready = linux.filter((node) => !isNotReady(node));
  const names = namesOf(acrossZones(ready, zoneKey));
  const ownNamespace = !(await cluster.store.get(Namespace, cluster.namespace));
  const probes = await probeNodes(cluster, settings, names.slice(0, MOST_PROBES), { ownNamespace, signal });
  const storage = new Set(namesOf(ready.filter((node) => !obstacleToAgent(settings.agents, node))));
  const notReady = skipped('nodes', 'a node that is not ready was not looked at', 'Bring it back, or delete it.');
  const unsampled = skipped('nodes', `only ${MOST_PROBES} nodes are looked at`, 'Make sure that the rest are alike.');
  const findings = [
    ...nodeFindings(probes, (node) => storage.has(node), settings),
    ...byNodes(namesOf(linux.filter(isNotReady)).map((name) => [name, notReady])),
    ...byNodes(names.slice(MOST_PROBES).map((name) => [name, unsampled])),
  ];
  return { findings, probes };
}

/** Throws only if it is interrupted, or the API server does not answer at all. */
export async function examine(
  cluster: Examined,
  readSettings: () => Promise<Settings>,
  withProbes: boolean,
  signal: AbortSignal,
): Promise<Examination> {
  const version = await versionFinding(cluster);
  // Each check awaits those that it needs, and so reports their failures.
  const [settings, nodes, pools] = [readSettings(), cluster.store.list(Node), poolsOf(cluster)];
  await Promise.allSettled([settings, nodes, pools]);
  const zoneKey = (await pools.catch(() => []))[0]?.spec.topologyKey ?? 'topology.kubernetes.io/zone';
  let probes: readonly Probe[] = [];
  const lookAtNodes = async () => {
    if (!withProbes)
      return skipped('nodes', 'disks, kernels, ports and clocks were not looked at', 'Leave out --no-probes.');
    const found = await examineNodes(cluster, await settings, await nodes, zoneKey, signal);
    probes = found.probes;
    return [...found.findings];
  };
  const findings = [
    version,
    ...(await attempted('zones', async () => zonesFinding(await nodes, await settings, zoneKey))),
    ...(await attempted('pod security', async () => podSecurityFinding(cluster, await settings))),
    ...(await attempted('snapshots', () => snapshotsFinding(cluster))),
    ...(await attempted('installation', async () => installationFindings(cluster, await settings, await pools))),
    ...(await attempted('nodes', lookAtNodes)),
  ];
  return { findings, probes };
}
