// A pool in which one agent is real, for benchmarks of a disk with millions of blocks. The others are stand-ins in this
// process, which have every block, all zeros: such a stripe keeps the code, so repair from them is real.
import { PAGE_BYTES, pageChecksums } from '../src/codec/checksum.js';
import { issue, newAuthority } from '../src/controller/pki/certificates.js';
import { ErasureNode } from '../src/crds/node.js';
import { ErasurePlacement, type PlacementSpec } from '../src/crds/placement.js';
import { ErasurePool } from '../src/crds/pool.js';
import { MemoryStore } from '../src/kube/memory-store.js';
import { LiveLists } from '../src/pool/lists/live-lists.js';
import { versionOf, type LiveList } from '../src/protocol/live-list.js';
import { DESCRIBE, GOSSIP, HOLDS, READ } from '../src/protocol/pool-methods.js';
import { StripeSet } from '../src/protocol/stripe-set.js';
import { digestOf } from '../src/protocol/stripe.js';
import { Agent } from '../src/repair-agent/agent.js';
import { DataDisk } from '../src/repair-agent/disk/data-disk.js';
import { PoolFiles } from '../src/repair-agent/pool-files.js';
import { range } from '../src/system/collections.js';
import { asId, type DiskId } from '../src/system/ids.js';
import { realSystem } from '../src/system/system.js';
import { hexOf } from '../src/system/tree/paged-tree.js';
import { addressOf } from '../src/wire/network.js';
import { Service } from '../src/wire/server.js';
import { TlsNetwork } from '../src/wire/tls.js';

export const POOL = asId<'pool'>('a'.repeat(24));
const RUN = asId<'run'>('0'.repeat(7) + '1' + '0'.repeat(16));
const DATASET_STRIPES = 20_000;
const CODE = { zones: 3, scale: 1, zonesPerGroup: 1 };
const system = realSystem();

const ownerOf = (dataset: number) => asId<'volume'>(hexOf(1 + dataset, 4).repeat(3));

/** The real agent's disk has slot 0 of every stripe. */
export const blockAt = (index: number) => ({
  stripe: { owner: ownerOf(Math.floor(index / DATASET_STRIPES)), run: RUN, seq: index % DATASET_STRIPES },
  slot: 0,
});

export const zeroBlock = (bytes: number) => {
  const data = Buffer.alloc(bytes);
  return { data, digests: range(12).map(() => digestOf(pageChecksums(data))) };
};

function placementWith(disk: DiskId): PlacementSpec {
  const nodes = range(12).map((slot) => ({
    name: `n${slot}`,
    zone: `z${slot >> 2}`,
    disks: [slot === 0 ? disk : asId<'disk'>(hexOf(slot, 12))],
  }));
  const layout = { zones: ['z0', 'z1', 'z2'], nodes, sets: range(64).map(() => range(12)), moves: [] };
  return { poolId: POOL, epoch: 1, family: 'unilrc', code: CODE, format: 2, maxBlocksPerNode: 1, ...layout };
}

/** Makes a disk of format 2 whose lists name so many stripes, in volumes of 20,000. It has none of their blocks. */
export async function makeDisk(path: string, stripes: number): Promise<void> {
  const disk = await DataDisk.open(system, path);
  await disk.raiseFormat();
  const listOf = (dataset: number): LiveList => {
    const seq = Math.min(DATASET_STRIPES, stripes - dataset * DATASET_STRIPES);
    return {
      owner: ownerOf(dataset),
      version: versionOf(RUN, 1),
      watermark: { run: RUN, seq },
      live: StripeSet.of([{ run: RUN, start: 0, end: seq }]),
    };
  };
  const lists = new LiveLists();
  for (const dataset of range(Math.ceil(stripes / DATASET_STRIPES))) lists.add(listOf(dataset));
  await new PoolFiles(disk, POOL, lists).catchUp(placementWith(disk.id));
  await disk.close();
}

function standIn(): Service {
  const service = new Service(system);
  const { digests } = zeroBlock(PAGE_BYTES);
  service.on(GOSSIP, () => ({ versions: {}, reach: [] }));
  service.on(HOLDS, ({ blocks }) => ({ held: blocks.map(() => true) }));
  service.on(DESCRIBE, () => ({ blockBytes: PAGE_BYTES, digests }));
  service.onWithBody(READ, ({ length }) => Promise.resolve({ result: {}, body: [Buffer.alloc(length)] }));
  return service;
}

/** Starts the stand-ins, and gives the means to start the agent. */
export async function loneAgentOn(path: string) {
  const store = new MemoryStore(system);
  const identity = await issue(system.clock, await newAuthority());
  const network = new TlsNetwork(() => identity);
  const spec = placementWith((await DataDisk.open(system, path)).id);
  const pool = { code: CODE, repair: { bandwidthPerNode: '1Ti' }, scrub: { every: '0' } };
  await store.create(ErasurePool, ErasurePool.schema.parse({ metadata: { name: 'main' }, spec: pool }));
  await store.create(ErasurePlacement, { metadata: { name: 'main' }, spec });
  const listeners = await Promise.all(
    spec.nodes.slice(1).map(async ({ name }) => {
      const listener = await network.listen('127.0.0.1', 0, standIn().accept);
      await store.create(ErasureNode, {
        metadata: { name },
        spec: { address: addressOf('127.0.0.1', listener.port), disks: [] },
      });
      return listener;
    }),
  );
  return async () => {
    const options = { node: 'n0', disks: [path], host: '127.0.0.1', port: 0, leaseMs: 30_000 };
    const agent = await Agent.start({ system, store, network }, options);
    const maintenance = agent.maintenances.get(POOL);
    if (!maintenance) throw new Error('the agent has not found the pool on its disk');
    const stop = () => Promise.all([agent.stop(), ...listeners.map((each) => each.close())]);
    return { maintenance, stop };
  };
}
