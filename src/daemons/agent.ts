// Wires up `unilrc agent`, which keeps one node's blocks.
import { resolve } from 'node:path';
import { secretOf } from '../kube/identity-secret.js';
import { Agent } from '../repair-agent/agent.js';
import { Fault, ignoring } from '../system/fault.js';
import { TlsNetwork } from '../wire/tls.js';
import { expectSomeDirectory, systemDevices, threadCount } from './agent-process.js';
import { serveHealth } from './health-server.js';
import { keepHeapSmall } from './heap.js';
import { identityCache, newestIdentity } from './identity-cache.js';
import { loggingSystem } from './logging.js';
import type { Metrics } from './metrics/registry.js';
import { withUnexpectedFaults } from './metrics/unexpected-faults.js';
import { connectRole, exitOnSignal, type ClusterFlags, type RoleFlags } from './role.js';
import { agentStateDirectory } from './state-directory.js';

export interface AgentFlags extends RoleFlags {
  readonly node: string;
  readonly disk: string[];
  readonly host: string;
  readonly port: number;
  readonly stateDir?: string;
  /** In percent. */
  readonly systemReserve: number;
  readonly requireMounts?: boolean;
  /** In milliseconds. */
  readonly lease: number;
}

export async function runAgent(clusterFlags: ClusterFlags, flags: AgentFlags): Promise<void> {
  const { node, disk: diskPaths, host, port, lease: leaseMs, healthPort } = flags;
  if (host === '0.0.0.0' || host === '::')
    throw new Fault('Invalid', '--host must be an address that other nodes can reach');
  await expectSomeDirectory(diskPaths);
  keepHeapSmall();
  const system = loggingSystem('agent', flags.logLevel);
  const { store, server } = await connectRole(system, clusterFlags, 'small');
  const stateDir = await agentStateDirectory(system, flags, server);
  exitOnSignal();
  let isReady = false;
  const exported: { metrics?: Metrics } = {};
  await serveHealth(
    healthPort,
    () => isReady,
    () => exported.metrics,
  );
  system.log.info(
    { namespace: clusterFlags.namespace },
    `reading Secret ${secretOf('agent')}, which the controller makes`,
  );
  const cache =
    stateDir === undefined ? undefined : await identityCache(system, stateDir).catch(ignoring('Failed', 'NewerFormat'));
  const identity = await newestIdentity(system, store, 'agent', cache);
  const cluster = { system, store, network: new TlsNetwork(identity.current) };
  const agent = await Agent.start(cluster, {
    node,
    disks: diskPaths.map((path) => resolve(path)),
    host,
    port,
    leaseMs,
    stateDir,
    threads: threadCount(system, diskPaths.length),
    systemDevices: await systemDevices(system, stateDir),
    systemReservePercent: flags.systemReserve,
    requireMounts: flags.requireMounts,
  }).catch(async (error: unknown) => {
    await identity.stop();
    throw error;
  });
  if (healthPort) {
    // Without a port nothing can scrape, so the agent is spared the memory of prom-client.
    const { agentMetrics } = await import('./metrics/agent.js');
    exported.metrics = withUnexpectedFaults(agentMetrics(agent), system);
  }
  await agent.announced;
  isReady = true;
  system.log.info({ host, port: agent.port }, 'the agent is serving');
}
