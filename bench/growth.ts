// Time and memory at ten times the stripes, the volumes on a node, and the nodes in a pool.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { at, must, range } from '../src/system/collections.js';
import {
  cpuAtRest,
  needDebianPackages,
  residentMiB,
  REST_SECONDS,
  rounded,
  secondsFor,
  unilrc,
  type Report,
} from './figures.js';
import { fio } from './fio.js';
import { Kubernetes, nodesIn } from './kubernetes.js';
import { NodeRig } from './node-rig.js';
import { rebuildNode, UNTHROTTLED } from './rebuild.js';
import { Rig } from './rig.js';
import { withStandIns } from './stand-ins.js';

function growth(small: Record<string, number>, large: Record<string, number>): Report['rows'] {
  return Object.entries(small).map(([figure, value]) => {
    const other = must(large[figure]);
    return { figure, small: rounded(value), large: rounded(other), ratio: value > 0 ? rounded(other / value) : '' };
  });
}

export async function benchStripes(): Promise<Report> {
  const measure = (stripes: number) =>
    Rig.run({ ...UNTHROTTLED, blockSize: '4Ki' }, async (rig) => {
      const file = join(rig.root, 'file');
      writeFileSync(file, Buffer.alloc(stripes * 6 * 4096, 1));
      const putSeconds = await secondsFor(() => rig.unilrc('put', 'file', file));
      const statusSeconds = await secondsFor(() => rig.unilrc('status'));
      const { seconds: rebuildSeconds } = await rebuildNode(rig);
      const agentPeakMiB = Math.max(
        ...range(4).map((node) => residentMiB(rig.pidOf(`zone-1-node-${node + 1}`), 'VmHWM')),
      );
      return { stripes, putSeconds, statusSeconds, rebuildSeconds, agentPeakMiB };
    });
  return { title: 'Ten times the stripes, of 4 KiB blocks', rows: growth(await measure(1000), await measure(10_000)) };
}

export function benchVolumes(): Promise<Report> {
  needDebianPackages('fio');
  return NodeRig.run(async (node) => {
    const { engine, volumes } = node;
    const measure = async (count: number) => {
      await node.attach(count);
      const each = (job: string) => secondsFor(() => Promise.all(volumes.map((volume) => fio(volume, job))));
      const writeSeconds = await each('--rw=write --bs=1M --iodepth=8 --size=512M');
      const readSeconds = await each('--rw=read --bs=1M --iodepth=8 --size=512M');
      return { volumes: count, writeSeconds, readSeconds, enginePeakMiB: residentMiB(engine, 'VmHWM') };
    };
    const rest = async (count: number) => {
      await node.attach(count);
      await setTimeout(REST_SECONDS * 1000);
      return { idleVolumes: count, idleCpuPercent: await cpuAtRest(engine), idleMiB: residentMiB(engine) };
    };
    const rows = [...growth(await measure(1), await measure(10)), ...growth(await rest(10), await rest(100))];
    return { title: "Ten times the volumes in one node's engine, with 512 MiB for each that is busy", rows };
  });
}

export async function benchNodes(): Promise<Report> {
  const measure = (count: number) => {
    const nodes = nodesIn(6, count);
    const work = async (cluster: Kubernetes) => {
      const readySeconds = await secondsFor(() => cluster.makePool({ zones: 6 }));
      const statusSeconds = await secondsFor(() => unilrc('status'));
      await setTimeout(2 * REST_SECONDS * 1000);
      const writes = () => Promise.all([cluster.writes('leases'), cluster.writes('(?!leases)[a-z]+')]);
      const [before, startMs] = [await writes(), performance.now()];
      const controllerCpuPercent = await cpuAtRest(cluster.controller);
      const after = await writes();
      const [leases = 0, others = 0] = after.map(
        (total, index) => (1000 * (total - at(before, index))) / (performance.now() - startMs),
      );
      const controllerPeakMiB = residentMiB(cluster.controller, 'VmHWM');
      const rates = { leaseWritesPerSecond: leases, otherWritesPerSecond: others };
      return { nodes: count, readySeconds, statusSeconds, controllerPeakMiB, controllerCpuPercent, ...rates };
    };
    return Kubernetes.run(nodes, (cluster) =>
      withStandIns(
        nodes.map(({ name }) => name),
        () => work(cluster),
      ),
    );
  };
  return { title: 'Ten times the nodes in a 30-of-42 pool', rows: growth(await measure(100), await measure(1000)) };
}
