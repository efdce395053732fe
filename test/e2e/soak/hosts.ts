// Storage nodes as network namespaces on a bridge. This process is on the bridge too, with the API server and the engine.
import { once } from 'node:events';
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { networkInterfaces } from 'node:os';
import { join } from 'node:path';
import { launch, succeed } from '../../support/cli.js';
import { asInPod, ownFilesystem } from '../../support/kubernetes.js';

/** The first address of the API server's service range, which its certificate therefore names. */
export const HUB = '10.96.0.1';

/** The agents' heaps are set up as their pods' are. */
const NODE_OPTIONS = /NODE_OPTIONS, value: (\S+)/.exec(readFileSync('charts/unilrc/templates/agent.yaml', 'utf8'))[1];

const ip = (line) => succeed('ip', line.split(' '));

export async function makeBridge(finally_) {
  if (Object.keys(networkInterfaces()).length > 0) throw new Error('npm run soak gives this a network of its own');
  // The names of the namespaces, and so the namespaces, go with this mount.
  await ownFilesystem((unmount) => finally_(() => ip('-all netns delete').then(unmount)), '1M', '/run/netns');
  for (const line of ['link set lo up', 'link add hub type bridge', `address add ${HUB}/24 dev hub`, 'link set hub up'])
    await ip(line);
  finally_(() => ip('link delete hub').then(() => ip('link set lo down')));
}

/** Passes connections from the bridge to the API server, and returns a role's kubeconfig for that way. */
export async function relayApiServer({ root }, finally_, role = 'agent') {
  const config = readFileSync(join(root, role), 'utf8');
  const port = Number(/127\.0\.0\.1:(\d+)/.exec(config)[1]);
  const relay = createServer((near) => {
    const far = connect(port, '127.0.0.1');
    for (const socket of [near, far]) socket.on('error', () => [near, far].forEach((each) => each.destroy()));
    near.pipe(far).pipe(near);
  });
  await once(relay.listen(port, HUB), 'listening');
  finally_(() => void relay.close());
  writeFileSync(join(root, 'relayed'), config.replace('127.0.0.1', HUB));
  return join(root, 'relayed');
}

export class Host {
  constructor(cluster, kubeconfig, { name, zone }, index) {
    Object.assign(this, { cluster, kubeconfig, name, zone, address: `10.96.0.${10 + index}` });
  }

  async connect() {
    const { name, address } = this;
    await ip(`netns add ${name}`);
    await ip(`link add ${name} master hub up type veth peer name out netns ${name}`);
    for (const line of ['link set lo up', `address add ${address}/24 dev out`, 'link set out up'])
      await ip(`-n ${name} ${line}`);
    await this.nft('table inet cut { counter dropped {}; chain in { type filter hook input priority 0; }; }');
  }

  start() {
    const { cluster, name, address, kubeconfig } = this;
    mkdirSync(cluster.disk(name), { recursive: true });
    const flags = ['--node', name, '--disk', cluster.disk(name), '--host', address, '--port', '7600', '--lease', '9s'];
    flags.push('--state-dir', join(cluster.root, `state-${name}`));
    const slowable = { LD_PRELOAD: join(cluster.root, 'slow-sync.so'), SLOW_SYNC_DIR: cluster.root };
    const { command, env } = asInPod(kubeconfig, ['agent', ...flags], { ...process.env, NODE_OPTIONS, ...slowable });
    this.child = launch('ip', ['netns', 'exec', name, ...command], { env });
    cluster.processes.add(this.child);
  }

  async stop() {
    this.child.kill('SIGKILL');
    await this.child.done;
  }

  /** Makes each of its syncs take this long, and returns what ends that. */
  slowSyncs(ms) {
    const flag = join(this.cluster.root, String(this.child.pid));
    writeFileSync(flag, String(ms));
    return () => rmSync(flag);
  }

  nft = (input) => succeed('ip', ['netns', 'exec', this.name, 'nft', input]);

  /** It hears nothing from these addresses, and they still hear it. */
  deafen = (addresses) => this.nft(`add rule inet cut in ip saddr { ${addresses.join()} } counter name dropped drop`);
  mend = () => this.nft('flush chain inet cut in');
  dropped = async () => Number(/packets (\d+)/.exec(await this.nft('list counter inet cut dropped'))[1]);
}
