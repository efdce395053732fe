// A real API server and etcd, with the controller and agents as processes under their own accounts.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { launch, MAIN, ok, ROOT, start, succeed } from './cli.js';
import { ZONE } from './pools.js';
import { scratch } from './scratch.js';

/** Agents report their free space, so it must not change with whatever else the machine is writing. */
export async function ownFilesystem(finally_, size = '8G', path = scratch(finally_)) {
  mkdirSync(path, { recursive: true });
  await succeed('mount', ['-t', 'tmpfs', '-o', `size=${size}`, 'disks', path]);
  finally_(() => succeed('umount', [path]));
  return path;
}

/** How to run the command line as in a pod: with the service account of a kubeconfig, and so without the client library. */
export function asInPod(kubeconfig, args, env) {
  const { clusters, users } = JSON.parse(readFileSync(kubeconfig, 'utf8'));
  const { hostname, port } = new URL(clusters[0].cluster.server);
  const account = '/var/run/secrets/kubernetes.io/serviceaccount';
  const script = `mount -t tmpfs pod /var/run && mkdir -p ${account} && printf %s "$CA" >${account}/ca.crt &&
    printf %s "$TOKEN" >${account}/token && exec "$@"`;
  const credentials = { CA: atob(clusters[0].cluster['certificate-authority-data']), TOKEN: users[0].user.token };
  const server = { KUBERNETES_SERVICE_HOST: hostname, KUBERNETES_SERVICE_PORT: port };
  return {
    command: ['sh', '-c', script, 'sh', process.execPath, MAIN, ...args],
    env: { ...env, ...credentials, ...server, KUBECONFIG: undefined, HOME: dirname(kubeconfig) },
  };
}

/** With `firstPort`, each role serves its health and metrics on a port from that one up. */
export async function kubernetes(finally_, { disks, firstPort, enginesAsInPods = false, controllerFlags = [] } = {}) {
  const root = scratch(finally_);
  disks ??= await ownFilesystem(finally_);
  const targets = [];
  const script = 'echo "ready $KUBECONFIG $TESTBED_APISERVER_PID"; cat';
  const server = launch(join(ROOT, 'test/e2e/testbed/apiserver.sh'), ['sh', '-c', script], { input: null });
  const processes = new Set();
  finally_(async () => {
    for (const child of processes) child.kill('SIGKILL');
    server.stdin.end();
    await Promise.all([server, ...processes].map(({ done }) => done));
  });
  const [, kubeconfig, pid] = await new Promise((resolve, reject) => {
    server.stdout.on('data', () => resolve(/ready (\S+) (\d+)/.exec(server.text())));
    void server.done.then(({ stderr }) => reject(new Error(stderr)));
  });
  const env = { ...process.env, KUBECONFIG: kubeconfig };
  const kubectl = (args, input) => succeed('kubectl', args.split(' '), { env, input });
  await kubectl('apply -f manifests/install.yaml');
  // With no pod network, the API server could not reach it.
  await kubectl('delete validatingwebhookconfiguration unilrc');
  // With no controller manager to count for it, it would refuse every pod.
  await kubectl('delete resourcequota --all -n unilrc-system');
  await kubectl('wait --for=condition=Established crd --all');

  const config = JSON.parse(await kubectl('config view --flatten -o json'));
  for (const role of ['controller', 'agent', 'engine', 'csi-controller']) {
    config.users[0].user = { token: (await kubectl(`create token unilrc-${role} -n unilrc-system`)).trim() };
    writeFileSync(join(root, role), JSON.stringify(config));
  }
  const role = (name, ...args) => {
    if (firstPort && !name.startsWith('csi'))
      args.push('--health-port', String(firstPort + targets.push(`127.0.0.1:${firstPort + targets.length + 1}`)));
    const [command, ownEnv] = [name.replace(/-.*/, ''), { ...process.env, XDG_STATE_HOME: root }];
    const pod = name === 'engine' && enginesAsInPods && asInPod(join(root, name), [command, ...args], ownEnv);
    const child = pod
      ? launch('unshare', ['--mount', ...pod.command], { env: pod.env })
      : start([command, '--kubeconfig', join(root, name), ...args], { env: ownEnv });
    processes.add(child);
    return child;
  };
  const disk = (node) => join(disks, node);
  return {
    root,
    targets,
    env,
    config,
    processes,
    kubectl,
    disk,
    role,
    apiServerPid: Number(pid),
    get: async (what) => JSON.parse(await kubectl(`get ${what} -o json`)),
    ok: (...args) => ok(args, { env }),
    controller: () => role('controller', '--lease', '9s', ...controllerFlags),
    agent(node) {
      mkdirSync(disk(node), { recursive: true });
      return role('agent', '--node', node, '--disk', disk(node), '--lease', '9s');
    },
    addNodes(nodes) {
      const items = nodes.map(({ name, zone }) => ({
        apiVersion: 'v1',
        kind: 'Node',
        metadata: { name, labels: { [ZONE]: zone } },
      }));
      return kubectl('apply -f -', JSON.stringify({ apiVersion: 'v1', kind: 'List', items }));
    },
  };
}
