// Wires up one of the threads that engine-threads.ts starts. It opens no volume until the first thread says so.
import { workerData } from 'node:worker_threads';
import { Engines } from '../csi/engine-host/engines.js';
import { MOUNT_LEASE_MS } from '../csi/engine-protocol.js';
import { ThreadCalls } from '../system/thread-calls.js';
import { commonsOf } from '../volume/commons.js';
import type { TenureLease } from '../volume/ownership/engine-lease.js';
import { TlsNetwork } from '../wire/tls.js';
import type { FirstThread, OtherThread, ThreadData } from './engine-threads.js';
import { keepHeapSmall } from './heap.js';
import { newestIdentity } from './identity-cache.js';
import { loggingSystem } from './logging.js';
import { addCacheMetrics, engineMetrics } from './metrics/engine.js';
import { withUnexpectedFaults } from './metrics/unexpected-faults.js';
import { connectRole } from './role.js';

const { clusterFlags, flags, runDir, state, identity, growths, port } = workerData as ThreadData;
keepHeapSmall(growths);
const system = loggingSystem('engine', flags.logLevel);
const { store } = await connectRole(system, clusterFlags, 'small');
const { metrics, meter } = engineMetrics(flags.node);
withUnexpectedFaults(metrics, system);
const network = new TlsNetwork((await newestIdentity(system, store, 'engine', undefined, identity)).current);

let holds = 0;
const engineLease: TenureLease = {
  hold(token, until) {
    const number = holds++;
    void first.call('hold', number, token);
    until.addEventListener('abort', () => void first.call('drop', number));
  },
};
const { cluster, options } = commonsOf(
  { system, store, network },
  { ...flags, leaseMs: MOUNT_LEASE_MS, memoryBytes: flags.memory, engineLease },
);
if (options.readCache) addCacheMetrics(metrics, options.readCache);
const engines = new Engines({ cluster, runDir, options: { ...options, state }, meter });
const first = new ThreadCalls<FirstThread>(port, {
  resume: (...args) => engines.resume(...args),
  perform: (call) => engines.perform(call),
  flush: () => engines.flush(),
  ping: () => Promise.resolve(),
  metrics: () => metrics.snapshot(),
} satisfies OtherThread);
