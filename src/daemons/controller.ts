// Wires up `unilrc controller`. Every replica serves admission and metrics; only the elected leader reconciles.
import { hostname } from 'node:os';
import { serveAdmission } from '../controller/admission/webhook.js';
import { Controller } from '../controller/controller.js';
import { DeadNodes } from '../controller/failover/dead-nodes.js';
import { LostDevices } from '../controller/failover/lost-devices.js';
import { keepIdentity } from '../controller/pki/certificates.js';
import { labelNamespace } from '../controller/pod-security.js';
import { keepClasses } from '../controller/pool/storage-classes.js';
import { CLUSTER_TIMING, type ResourceCache } from '../controller/resource-cache.js';
import { CONTROLLER_LEASE } from '../crds/lease.js';
import { followIdentity } from '../kube/identity-secret.js';
import { Election } from '../kube/leader.js';
import { newId } from '../system/system.js';
import { TlsNetwork } from '../wire/tls.js';
import { serveHealth } from './health-server.js';
import { loggingSystem } from './logging.js';
import { controllerMetrics } from './metrics/controller.js';
import { withUnexpectedFaults } from './metrics/unexpected-faults.js';
import { connectRole, exitOnSignal, type ClusterFlags, type RoleFlags } from './role.js';

export interface ControllerFlags extends RoleFlags {
  /** In milliseconds. */
  readonly lease: number;
  readonly webhookPort?: number;
  readonly maxFormat?: number;
  /** In milliseconds. */
  readonly deadNodeAfter?: number;
  readonly restartBrokenPods?: boolean;
  readonly labelNamespace?: boolean;
}

export async function runController(clusterFlags: ClusterFlags, flags: ControllerFlags): Promise<void> {
  const { lease: termMs, webhookPort, healthPort } = flags;
  const system = loggingSystem('controller', flags.logLevel);
  const { store } = await connectRole(system, clusterFlags, 'library');
  const isReady = webhookPort
    ? await serveAdmission({ system, store }, clusterFlags.namespace, webhookPort)
    : () => true;
  let resources: ResourceCache | undefined;
  const metrics = withUnexpectedFaults(
    controllerMetrics(() => resources),
    system,
  );
  await serveHealth(healthPort, isReady, () => metrics);
  const lead = async () => {
    system.log.info({}, 'this controller is the leader');
    keepIdentity({ system, store }, () => resources?.clocks.date());
    keepClasses({ system, store });
    if (flags.labelNamespace) labelNamespace({ system, store }, clusterFlags.namespace);
    const network = new TlsNetwork(await followIdentity(store).current);
    const { cache, surveyOf } = new Controller({ system, store, network }, CLUSTER_TIMING, flags.maxFormat);
    resources = cache;
    if (flags.deadNodeAfter !== undefined) new DeadNodes(cache, surveyOf, flags.deadNodeAfter);
    if (flags.restartBrokenPods) new LostDevices(cache);
  };
  const election = new Election(system, store, {
    lease: CONTROLLER_LEASE,
    identity: `${hostname()}_${newId(system)}`,
    termMs,
    onElected: () => void lead(),
    onDeposed() {
      system.log.error({}, 'the leader Lease could not be renewed');
      process.exit(1);
    },
  });
  exitOnSignal(() => election.resign());
}
