// One node's engine, on a 6-of-12 pool of twelve agents and a real API server.
import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { askEngine, engineSocket, exportPath } from '../src/csi/engine-protocol.js';
import { poll, realClock } from '../src/system/clock.js';
import { must, range } from '../src/system/collections.js';
import { mapLimited } from '../src/system/limits.js';
import type { Target } from './fio.js';
import { kubectl, Kubernetes, nodesIn } from './kubernetes.js';
import { nbdAt } from './rig.js';

const appearing = (path: string) => poll(realClock, { everyMs: 20, forMs: 60_000 }, () => existsSync(path));

export class NodeRig {
  readonly volumes: Target[] = [];
  /** The ids of the processes. */
  readonly agents: number[] = [];
  engine = 0;
  private readonly runDirectory: string;

  private constructor(readonly cluster: Kubernetes) {
    this.runDirectory = join(cluster.root, 'run');
  }

  static run<T>(use: (rig: NodeRig) => Promise<T>): Promise<T> {
    const nodes = nodesIn(3, 12);
    return Kubernetes.run(nodes, async (cluster) => {
      const rig = new NodeRig(cluster);
      for (const { name } of nodes) {
        const [disk, state] = [join(cluster.root, name), join(cluster.root, `${name}-state`)];
        mkdirSync(disk);
        rig.agents.push(
          cluster.role('agent', '--node', name, '--disk', disk, '--state-dir', state, '--system-reserve', '0'),
        );
      }
      await cluster.makePool({ zones: 3 });
      const run = rig.runDirectory;
      rig.engine = cluster.role('engine', '--node', 'node-0', '--run-dir', run, '--state-dir', `${run}-state`);
      await appearing(engineSocket(run));
      return use(rig);
    });
  }

  /** Makes and attaches volumes of 1 GiB until there are this many. */
  async attach(count: number): Promise<void> {
    const names = range(count)
      .slice(this.volumes.length)
      .map((index) => `v${index}`);
    if (names.length === 0) return;
    const volumeOf = (name: string) => ({
      apiVersion: 'unilrc.dev/v1alpha1',
      kind: 'ErasureVolume',
      metadata: { name },
      spec: { pool: 'main', size: '1Gi' },
    });
    await kubectl('create -f -', { apiVersion: 'v1', kind: 'List', items: names.map(volumeOf) });
    const areReady = async () =>
      !/^(?!Ready$)/m.test((await kubectl('get evol --no-headers -o custom-columns=:.status.phase')).trim());
    await poll(realClock, { everyMs: 1000, forMs: 1_800_000 }, areReady);
    const attach = async (name: string) => {
      const { token } = must(await askEngine(this.runDirectory, 'attach', name));
      const socket = join(exportPath(this.runDirectory, token), 'socket');
      await appearing(socket);
      return nbdAt(socket);
    };
    this.volumes.push(...(await mapLimited(names, 4, attach)));
  }
}
