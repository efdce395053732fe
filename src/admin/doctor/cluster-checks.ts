// The checks that need only the API server.
import * as z from 'zod';
import { Lease, Namespace, type ClusterNode } from '../../crds/core.js';
import { CONTROLLER_LEASE } from '../../crds/lease.js';
import { ErasurePool, type Pool } from '../../crds/pool.js';
import { UnknownPath } from '../../kube/api.js';
import { Fault, faultOf, ignoring } from '../../system/fault.js';
import { listed } from '../../system/format.js';
import { isControllerSilent } from '../reachability.js';
import { suggestFor } from '../suggest-codes.js';
import { failed, passed, skipped, warning, type Finding } from './findings.js';
import { probePod } from './probe-pods.js';
import { inNamespace, type Examined, type Settings } from './settings.js';

const LEAST_MINOR = 30;

export async function versionFinding({ api }: Examined): Promise<Finding> {
  const { gitVersion } = z.object({ gitVersion: z.string() }).parse(await api.call('GET', '/version'));
  return parseInt(gitVersion.split('.')[1] ?? '', 10) >= LEAST_MINOR
    ? passed('kubernetes', gitVersion)
    : failed('kubernetes', `${gitVersion} is too old`, `Upgrade to 1.${LEAST_MINOR} or later.`);
}

/** A node that is down or cordoned is still in its zone. */
const asAtRest = ({ metadata, spec, status }: ClusterNode): ClusterNode => ({
  metadata,
  spec: { taints: spec?.taints?.filter(({ key }) => !key.startsWith('node.kubernetes.io/')) },
  status: { nodeInfo: status?.nodeInfo },
});

export function zonesFinding(nodes: readonly ClusterNode[], { agents }: Settings, key: string): Finding {
  const { zones, codes, message } = suggestFor(nodes.map(asAtRest), key, agents).json;
  if (zones.length < 3)
    return failed('zones', message, `Volumes need nodes in three zones: label each storage node with ${key}.`);
  return codes.some((code) => code.zones >= 3 && code.rebuildsInZone && code.hasSpare)
    ? passed('zones', message)
    : warning('zones', message, 'To rebuild a lost node inside its zone, have five nodes in each. See unilrc plan.');
}

/** Asks admission about a privileged pod. Where the namespace is yet to be made, `default` shows the cluster's rule. */
export async function podSecurityFinding({ api, store, namespace }: Examined, settings: Settings): Promise<Finding> {
  const own = await store.get(Namespace, namespace);
  const path = `/api/v1/${inNamespace(own ? namespace : 'default')}/pods?dryRun=All`;
  const refusal = await api.call('POST', path, probePod(settings, 'unilrc-doctor')).then(() => undefined, faultOf);
  if (!refusal) return passed('pod security', 'privileged pods are admitted');
  if (/cannot create resource|serviceaccount "default" not found/.test(refusal.message))
    return skipped('pod security', refusal.message, 'Run this as a user who may create pods there.');
  if (!refusal.message.includes('violates PodSecurity'))
    return failed('pod security', refusal.message, `Exempt the namespace ${namespace} from that policy.`);
  const label = `kubectl label namespace ${namespace} --overwrite pod-security.kubernetes.io/enforce=privileged`;
  if (own) return failed('pod security', `the namespace ${namespace} refuses privileged pods`, `Run: ${label}`);
  const remedy = `Keep controller.labelNamespace on, or make the namespace and run: ${label}`;
  return warning('pod security', 'the namespace default refuses privileged pods, and so may a new one', remedy);
}

export async function snapshotsFinding({ api }: Examined): Promise<Finding> {
  const found = await api.call('GET', '/apis/snapshot.storage.k8s.io/v1').catch(faultOf);
  if (!(found instanceof Fault)) return passed('snapshots', 'the VolumeSnapshot types are installed');
  if (found.code !== 'NotFound' && !(found instanceof UnknownPath)) throw found;
  const remedy = 'For snapshots, install the CRDs and the controller of kubernetes-csi/external-snapshotter.';
  return warning('snapshots', 'the cluster has no VolumeSnapshot types', remedy);
}

export const poolsOf = async ({ store }: Examined): Promise<Pool[]> =>
  (await store.list(ErasurePool).catch(ignoring('NotFound'))) ?? [];

export async function installationFindings(
  cluster: Examined,
  { workloads }: Settings,
  pools: readonly Pool[],
): Promise<Finding[]> {
  const { namespace } = cluster;
  if (workloads.length === 0)
    return pools.length === 0
      ? [passed('installation', `unilrc is not installed in ${namespace}`)]
      : [failed('installation', `there are pools, and no unilrc in ${namespace}`, 'Install it, or give --namespace.')];
  const short = workloads.flatMap(({ metadata, spec, status }) => {
    const [ready, wanted] = [
      status.numberReady ?? status.readyReplicas,
      status.desiredNumberScheduled ?? spec.replicas,
    ];
    return wanted && ready === wanted ? [] : `${metadata.name} has ${ready ?? 0} of ${wanted ?? 0}`;
  });
  const findings = [
    short.length === 0
      ? passed('installation', 'all its pods are ready')
      : failed('installation', `pods are not ready: ${listed(short)}`, `Run: kubectl describe pods -n ${namespace}`),
  ];
  if (!(await cluster.store.get(Lease, CONTROLLER_LEASE)) || (await isControllerSilent(cluster)))
    findings.push(
      failed('installation', 'no controller leads', `Run: kubectl logs -n ${namespace} deploy/unilrc-controller`),
    );
  return [...findings, ...pools.map(poolFinding)];
}

function poolFinding({ metadata: { name }, status }: Pool): Finding {
  const ready = status?.conditions?.find(({ type }) => type === 'Ready');
  const remedy = `Run: unilrc status ${name}`;
  if (ready?.status !== 'True') return failed('pools', `${name} is not ready. ${ready?.message ?? ''}`.trim(), remedy);
  if (ready.reason === 'Full') return failed('pools', `${name} is full`, 'Add disks, or delete data.');
  const message = `${name} is ${status?.health ?? 'yet to be surveyed'}`;
  if (status?.health === 'Healthy') return passed('pools', message);
  return (status?.health === 'Unavailable' ? failed : warning)('pools', message, remedy);
}
