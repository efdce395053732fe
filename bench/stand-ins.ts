// Two cores cannot run a thousand agents. These register as agents do, and answer for an empty disk.
import { ErasureNode } from '../src/crds/node.js';
import { totalOf } from '../src/crds/pool-status.js';
import type { Store } from '../src/crds/store.js';
import { connectToKubernetes } from '../src/kube/connect.js';
import { followIdentity } from '../src/kube/identity-secret.js';
import { LiveLists } from '../src/pool/lists/live-lists.js';
import { GOSSIP, KEEP_CATALOG, SURVEY } from '../src/protocol/pool-methods.js';
import { register } from '../src/repair-agent/registration.js';
import { mapLimited, Semaphore } from '../src/system/limits.js';
import { newId, realSystem } from '../src/system/system.js';
import { addressOf } from '../src/wire/network.js';
import { Service } from '../src/wire/server.js';
import { TlsNetwork } from '../src/wire/tls.js';

const LEASE_MS = 30_000;

/** Each agent keeps a connection. These share four, or they would make a new one for nearly every call. */
function inTurns(store: Store): Store {
  const turns = new Semaphore(4);
  return {
    get: (...args) => turns.run(() => store.get(...args)),
    list: (...args) => turns.run(() => store.list(...args)),
    create: (...args) => turns.run(() => store.create(...args)),
    replace: (...args) => turns.run(() => store.replace(...args)),
    replaceStatus: (...args) => turns.run(() => store.replaceStatus(...args)),
    remove: (...args) => turns.run(() => store.remove(...args)),
    watch: (...args) => store.watch(...args),
  };
}

export async function withStandIns<T>(nodes: readonly string[], use: () => Promise<T>): Promise<T> {
  const system = realSystem();
  const { store: shared, close } = await connectToKubernetes(system, { namespace: 'unilrc-system' }, 'small');
  const store = inTurns(shared);
  const identity = followIdentity(store);
  const network = new TlsNetwork(await identity.current);
  const seen = store.watch(ErasureNode, () => undefined);
  const { digest } = new LiveLists();
  const stops = await mapLimited(nodes, 16, async (node) => {
    const disk = { id: newId<'disk'>(system), capacityBytes: 1e12, freeBytes: 9e11 };
    const service = new Service(system);
    service.on(GOSSIP, () => ({ versions: {}, reach: [] }));
    service.on(KEEP_CATALOG, ({ catalog }) => ({ serial: catalog.serial }));
    service.on(SURVEY, ({ epoch }) => ({
      digest,
      disks: [{ ...disk, strays: 0, writable: true, format: 1 }],
      ...{ leaving: [], missing: [], gaps: [], settledEpoch: epoch, untried: 0, inFlight: [], repair: totalOf([]) },
      rebuild: { doneBlocks: 0, stuckBlocks: 0 },
    }));
    const listener = await network.listen('127.0.0.1', 0, service.accept);
    const spec = { address: addressOf('127.0.0.1', listener.port), disks: [{ ...disk, path: '/disk' }] };
    let announced: () => void;
    const known = new Promise<void>((resolve) => (announced = resolve));
    const loops = register(
      { system, store, network },
      {
        node,
        leaseMs: LEASE_MS,
        seen: () => seen.items.get(node),
        resume: () => undefined,
        report: () => Promise.resolve({ spec, status: { pools: [] } }),
        announced: () => announced(),
      },
    );
    await known;
    return () => Promise.all([listener.close(), ...loops.map((loop) => loop.stop())]);
  });
  try {
    return await use();
  } finally {
    await Promise.all([seen.stop(), identity.stop(), ...stops.map((stop) => stop())]);
    close();
  }
}
