// A node under QEMU's software emulation, with Debian's kernel. It runs the engine, the holder, the attacher and the CSI
// node service. The API server, the controller and the agents are on the host, across a bridge.
import { randomUUID } from 'node:crypto';
import { mkdirSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFailed, vi } from 'vitest';
import { printable } from '../../../src/system/format.js';
import { launch, MAIN, ROOT, succeed } from '../../support/cli.js';
import { caller, capability, csiControlPlane } from '../../support/csi.js';
import { HUB, makeBridge, relayApiServer } from '../soak/hosts.js';

const ADDRESS = '10.96.0.2';
const ACCOUNT = '/run/secrets/kubernetes.io/serviceaccount';
const HOLDER = join(ROOT, 'build/stage/bin/unilrc-holder');
const UNILRC = `${process.execPath} ${MAIN}`;

/** Each role's command, and what it logs once it is ready. */
const ROLES = {
  holder: [`${HOLDER} hold /run/unilrc`],
  attacher: [`${HOLDER} attach /run/unilrc /proc/1`, 'nbd driver'],
  driver: [`${UNILRC} csi --node guest --socket /run/csi.sock`, 'is serving'],
  engine: [`${HOLDER} exec ${UNILRC} engine --node guest --state-dir /mnt/state --memory 256Mi`, 'engine is serving'],
};

/** Everything in the guest is some twenty times slower. */
const PATIENCE = { timeout: 300_000, interval: 1000 };
export const inTime = (read) => expect.poll(read, PATIENCE);

class Guest {
  call = caller('Node', `${ADDRESS}:7001`, 'ipv4');

  constructor(kubeconfig, disk) {
    Object.assign(this, { kubeconfig, disk });
  }

  async boot({ memory = '2G', kernelFlags = '' } = {}) {
    const home = process.env.GUEST;
    const append = `console=ttyS0 quiet panic=-1 mitigations=off modules=${home}/lib/modules address=${ADDRESS}`;
    const options = {
      accel: 'tcg',
      cpu: 'Westmere',
      smp: 2,
      m: memory,
      kernel: `${home}/kernel`,
      initrd: `${home}/initramfs`,
      append: `${append} ${kernelFlags}`,
      virtfs: 'local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap',
      drive: `file=${this.disk},format=raw,if=virtio`,
      nic: 'tap,ifname=guest,script=no,downscript=no,model=virtio-net-pci',
    };
    const flags = Object.entries(options).flatMap(([name, value]) => [`-${name}`, String(value)]);
    this.qemu = launch('qemu-system-x86_64', ['-nographic', '-no-reboot', ...flags], { input: null });
    const up = vi.waitFor(() => expect(this.qemu.text()).toContain('the guest is up'), 180_000);
    await Promise.race([up, this.qemu.done.then(() => expect.fail(this.qemu.text()))]);
    await vi.waitFor(() => this.sh('true'), PATIENCE);
    // With a pod's credentials, the engine does without the client library, which takes half a minute to load here.
    const [{ cluster }, { user }] = [this.kubeconfig.clusters[0], this.kubeconfig.users[0]];
    this.server = `KUBERNETES_SERVICE_HOST=${HUB} KUBERNETES_SERVICE_PORT=${new URL(cluster.server).port}`;
    await this.sh(`mkdir -p /run/unilrc ${ACCOUNT}; cd ${ACCOUNT}
      base64 -d >ca.crt <<<${cluster['certificate-authority-data']}; printf %s ${user.token} >token`);
    await Promise.all(Object.keys(ROLES).map((role) => this.start(role)));
  }

  async cutPower() {
    this.qemu?.kill('SIGKILL');
    await this.qemu?.done;
  }

  /** Runs a script, which stops at its first failure, and resolves with what it printed. */
  sh(script) {
    return this.launch(script).done;
  }

  /** As `sh`, with what it has printed so far as `text()`. */
  launch(script) {
    const end = randomUUID();
    let printed = '';
    const socket = connect({ host: ADDRESS, port: 7000 }).setEncoding('utf8');
    socket.write(`(set -eo pipefail\n${script}\n) </dev/null; echo ${end} $?\n`);
    const done = new Promise((resolve, reject) => {
      void this.qemu.done.then(() => reject(new Error('the guest is off')));
      socket.on('error', reject).on('data', (chunk) => {
        const [output, code] = (printed += chunk).split(end);
        if (code === ' 0\n') resolve(output.trim());
        else if (code?.endsWith('\n')) reject(new Error(`${script} ended with ${code.trim()}: ${output}`));
      });
    });
    return { done: done.finally(() => socket.destroy()), text: () => printed };
  }

  /** As in a pod, all of a role's processes die with its first. */
  async start(role) {
    const [command, readyText] = ROLES[role];
    const before = (await this.logOf(role)).length;
    await this.sh(`echo -1000 >/proc/self/oom_score_adj
      ${this.server} UV_THREADPOOL_SIZE=16 setsid unshare --pid --kill-child ${command} >>/run/${role}.log 2>&1 &
      echo $! >/run/${role}.pid`);
    if (readyText)
      await this.sh(`timeout 300 grep -q '${readyText}' <(tail -c +${before + 1} -f /run/${role}.log --pid $$)`);
  }

  signal = (role, signal) => this.sh(`pid=$(</run/${role}.pid); kill -${signal} $(</proc/$pid/task/$pid/children)`);

  async kill(role) {
    await this.signal(role, 'KILL');
    await this.sh(`while [[ -e /proc/$(</run/${role}.pid) ]]; do sleep 0.2; done`);
  }

  restart = (role) => this.kill(role).then(() => this.start(role));
  logOf = (role) => this.sh(`touch /run/${role}.log; cat /run/${role}.log`);

  /** For the running test. */
  showLogsOnFailure() {
    onTestFailed(async () => {
      const logs = this.sh('tail -n 30 /run/*.log; dmesg | tail -n 30').catch(String);
      const late = new Promise((resolve) => setTimeout(resolve, 30_000, 'the guest does not answer'));
      console.log(printable(this.qemu.text().slice(-4000)), await Promise.race([logs, late]));
    });
  }

  /** The calls for one volume, as CreateVolume returned it. */
  volume({ volume_id, volume_context }, type) {
    const [staging_target_path, path] = [`/run/staged/${volume_id}`, `/run/at/${volume_id}`];
    const paths = { staging_target_path, target_path: path, volume_path: path };
    const send = (method, more) =>
      this.call(`Node${method}`, { volume_id, volume_context, volume_capability: capability(type), ...paths, ...more });
    return {
      name: volume_id,
      type,
      path,
      file: type === 'block' ? path : `${path}/file`,
      send,
      up: async () => {
        await this.sh(`mkdir -p ${staging_target_path} /run/at`);
        await send('StageVolume');
        await send('PublishVolume');
      },
      down: () => send('UnpublishVolume').then(() => send('UnstageVolume')),
      troubles: async () => (await send('GetVolumeHealth')).volume_health.health_statuses,
      /** Such as /sys/block/nbd0. */
      sysfs: () => this.sh(`realpath /sys/dev/block/$(stat -c ${type === 'block' ? '%Hr:%Lr' : '%Hd:%Ld'} ${path})`),
    };
  }
}

/** A pool of three nodes, and a guest that is not yet booted. */
export async function guestBed(finally_) {
  await makeBridge(finally_);
  for (const line of ['tuntap add guest mode tap', 'link set guest master hub up'])
    await succeed('ip', line.split(' '));
  finally_(() => succeed('ip', ['link', 'delete', 'guest']));
  const startAgents = (cluster, nodes) =>
    nodes.map(({ name }) => {
      mkdirSync(cluster.disk(name), { recursive: true });
      return cluster.role('agent', '--node', name, '--disk', cluster.disk(name), '--host', HUB, '--lease', '60s');
    });
  const cluster = await csiControlPlane(finally_, { startAgents });
  await cluster.addNodes([{ name: 'guest', zone: 'none' }]);
  const disk = join(cluster.root, 'disk.img');
  await succeed('mkfs.ext4', ['-q', disk, '2G']);
  const guest = new Guest(JSON.parse(readFileSync(await relayApiServer(cluster, finally_, 'engine'), 'utf8')), disk);
  finally_(() => guest.cutPower());
  const create = async (name, type, parameters = {}) =>
    guest.volume((await cluster.create(name, type, { parameters })).volume, type);
  const ownerOf = async ({ name }) => (await cluster.get(`erasurevolume ${name}`)).status.owner;
  return { cluster, guest, create, ownerOf };
}
