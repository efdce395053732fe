// A real API server with the controller, for the benchmarks of scale.
import { execFile, spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { promisify } from 'node:util';
import { must, range, sum } from '../src/system/collections.js';
import { ended, withScratch } from './rig.js';

export interface NamedNode {
  readonly name: string;
  readonly zone: string;
}

export class Kubernetes {
  readonly controller: number;
  private readonly roles: ChildProcess[] = [];

  private constructor(readonly root: string) {
    this.controller = this.role('controller');
  }

  /** Sets KUBECONFIG meanwhile. */
  static run<T>(nodes: readonly NamedNode[], use: (cluster: Kubernetes) => Promise<T>): Promise<T> {
    return withScratch(async (root) => {
      const server = spawn(
        'test/e2e/with-tools.sh',
        ['test/e2e/testbed/apiserver.sh', 'sh', '-c', 'echo "$KUBECONFIG $PATH"; cat'],
        {
          stdio: ['pipe', 'pipe', 'inherit'],
        },
      );
      let cluster: Kubernetes | undefined;
      try {
        const [line] = (await Promise.race([once(server.stdout, 'data'), once(server, 'exit')])) as [unknown];
        [, process.env.KUBECONFIG, process.env.PATH] = must(/^(\S+) (.+)/.exec(String(line)), 'the API server');
        await kubectl('apply -f manifests/install.yaml');
        // With no pod network, the API server could not reach it.
        await kubectl('delete validatingwebhookconfiguration unilrc');
        // With no controller manager to count for it, it would refuse every pod.
        await kubectl('delete resourcequota --all -n unilrc-system');
        await kubectl('wait --for=condition=Established crd --all');
        const items = nodes.map(({ name, zone }) => ({
          apiVersion: 'v1',
          kind: 'Node',
          metadata: { name, labels: { 'topology.kubernetes.io/zone': zone } },
        }));
        await kubectl('create -f -', { apiVersion: 'v1', kind: 'List', items });
        return await use((cluster = new Kubernetes(root)));
      } finally {
        for (const role of cluster?.roles ?? []) await ended(role);
        server.stdin.end();
        if (server.exitCode === null) await once(server, 'exit');
      }
    });
  }

  /** Returns the id of the process. */
  role(...args: string[]): number {
    const env = { ...process.env, UV_THREADPOOL_SIZE: '16' };
    const child = spawn(process.execPath, ['dist/cli/main.js', ...args], { env, stdio: 'ignore' });
    this.roles.push(child);
    child.on('exit', (code) => code !== null && console.error(`unilrc ${args.join(' ')} ended with ${code}`));
    return must(child.pid);
  }

  async makePool(code: object): Promise<void> {
    const pool = { apiVersion: 'unilrc.dev/v1alpha1', kind: 'ErasurePool', metadata: { name: 'main' }, spec: { code } };
    await kubectl('create -f -', pool);
    await kubectl('wait --for=condition=Ready erasurepool/main --timeout=10m');
  }

  /** As the API server has counted them, of the resources that match. */
  async writes(resource: string): Promise<number> {
    const pattern = `^apiserver_request_total.*resource="(?:${resource})".*verb="(?:PUT|POST|PATCH|DELETE)".* (\\d+)$`;
    const counts = (await kubectl('get --raw /metrics')).matchAll(new RegExp(pattern, 'gm'));
    return sum([...counts].map(([, count]) => Number(count)));
  }
}

export async function kubectl(args: string, input?: object): Promise<string> {
  const running = promisify(execFile)('kubectl', args.split(' '), { maxBuffer: 64 << 20 });
  running.child.stdin?.end(input && JSON.stringify(input));
  return (await running).stdout;
}

export const nodesIn = (zones: number, count: number): NamedNode[] =>
  range(count).map((index) => ({ name: `node-${index}`, zone: `zone-${index % zones}` }));
