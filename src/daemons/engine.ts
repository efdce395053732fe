// Wires up `unilrc engine`, which serves the volumes that one node's pods use.
import { join } from 'node:path';
import { EngineHost } from '../csi/engine-host/engine-host.js';
import { MOUNT_LEASE_MS } from '../csi/engine-protocol.js';
import { poll, sleep } from '../system/clock.js';
import { range } from '../system/collections.js';
import { commonsOf } from '../volume/commons.js';
import { TlsNetwork } from '../wire/tls.js';
import { bootId } from './boot-id.js';
import type { EngineFlags } from './engine-flags.js';
import { startThread, threadCountFor, watchThreads } from './engine-threads.js';
import { keepHeapSmall } from './heap.js';
import { serveHealth } from './health-server.js';
import { engineIdentity } from './identity-cache.js';
import { loggingSystem } from './logging.js';
import { addCacheMetrics, engineMetrics } from './metrics/engine.js';
import { withUnexpectedFaults } from './metrics/unexpected-faults.js';
import { connectRole, exitOnSignal, type ClusterFlags } from './role.js';
import { madePrivate } from './state-directory.js';

const LAST_FLUSH_MS = 3000;

export async function runEngine(clusterFlags: ClusterFlags, flags: EngineFlags): Promise<void> {
  const { node, runDir, stateDir, healthPort, cacheDir } = flags;
  const threads = threadCountFor(flags);
  const memory = Math.floor(flags.memory / threads);
  // The threads share one file, but each has its own part of a cache in memory.
  const cacheSize = flags.cacheSize && cacheDir === undefined ? Math.ceil(flags.cacheSize / threads) : flags.cacheSize;
  const percents = new Int32Array(new SharedArrayBuffer(4 * threads));
  keepHeapSmall({ percents, own: 0 });
  const system = loggingSystem('engine', flags.logLevel);
  const [runPath, directory] = [await madePrivate(runDir), await madePrivate(stateDir)];
  const { store } = await connectRole(system, clusterFlags, 'small');
  let flush = () => Promise.resolve();
  // Volumes are not released on exit: their devices wait, and the next engine resumes them.
  exitOnSignal(() => Promise.race([flush(), sleep(system.clock, LAST_FLUSH_MS)]));
  let isReady = false;
  let isAlive = () => true;
  const { metrics, meter } = engineMetrics(node);
  withUnexpectedFaults(metrics, system);
  await serveHealth(
    healthPort,
    () => isReady,
    () => metrics,
    () => isAlive(),
  );
  const identity = await engineIdentity(system, store, directory);
  const [network, state] = [new TlsNetwork(identity), { directory, boot: await bootId() }];
  const terms = { clusterFlags, flags: { ...flags, memory, cacheSize }, runDir: runPath, state, identity: identity() };
  const others = range(threads - 1).map((index) =>
    startThread({ ...terms, growths: { percents, own: index + 1 } }, () => commons.options.engineLease),
  );
  metrics.others = others.map((thread) => thread.metrics);
  // A thread answers once it has started.
  await Promise.all(others.map((thread) => thread.ping()));
  isAlive = watchThreads(system.clock, others);
  // A new pod reports ready before it has the lock. The rollout then stops the old pod, which frees the lock.
  isReady = true;
  const lock = await system.files.open(join(runPath, 'engine.lock'), 'create');
  await poll(system.clock, { everyMs: 50, forMs: Infinity }, () => lock.tryLock());
  const commons = commonsOf(
    { system, store, network },
    { node, leaseMs: MOUNT_LEASE_MS, memoryBytes: memory, cacheDir, cacheSize },
  );
  if (commons.options.readCache) addCacheMetrics(metrics, commons.options.readCache);
  const options = { ...commons.options, state };
  const host = await EngineHost.start({ cluster: commons.cluster, runDir: runPath, options, meter }, others);
  // The closure keeps `lock` reachable: garbage collection would close its file, and so release the lock.
  flush = () => host.flush().finally(() => lock.size());
  system.log.info({ node, threads }, 'the engine is serving');
}
