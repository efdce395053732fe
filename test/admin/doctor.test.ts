// How the doctor judges nodes, and real probes on loopback. test/e2e/platforms has it on a cluster.
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { nodeFindings } from '../../src/admin/doctor/node-checks.js';
import { launch, MAIN, unilrc } from '../support/cli.js';
import { freePort } from '../support/free-port.js';
import { eventually, scratch } from '../support/scratch.js';

const directory = (path, more) => ({
  path,
  exists: true,
  mountPoint: path,
  device: path,
  type: 'xfs',
  isReadOnly: false,
  capacityBytes: 2 ** 41,
  freeBytes: 2 ** 40,
  ...more,
});
const SOUND = {
  kernel: '6.8.0-1-aws',
  hasNbd: true,
  hasLoopAndFuse: true,
  hasSysResource: true,
  dirtyPercent: 20,
  disks: [directory('/a')],
  kubeletDir: directory('/var/lib/kubelet'),
  runDir: directory('/run/unilrc', { type: 'tmpfs' }),
};
const troublesOf = (probes, isStorage = () => true) =>
  nodeFindings(probes, isStorage, { webhookPort: 9443, systemReservePercent: 20 }).filter(
    ({ result }) => result !== 'ok',
  );
const probe = (facts) => ({
  node: 'n',
  webhookError: '',
  facts: { ...SOUND, ...facts },
  peers: [{ node: 'm', aheadMs: 0 }],
});

test('nothing is held against a sound node, nor against the disks of one that has no agent', () => {
  expect(troublesOf([probe({})])).toEqual([]);
  expect(troublesOf([probe({ disks: [directory('/a', { type: 'tmpfs' })] })], () => false)).toEqual([]);
});

test.each([
  [{ kernel: '5.4.0' }, 'failed', /too old/, /5\.8/],
  [{ kernel: '5.15.0' }, 'warning', /loop devices/, /6\.1/],
  [{ hasNbd: false, hasLoopAndFuse: false }, 'failed', /no block device/, /loop and fuse/],
  [{ dirtyPercent: 80 }, 'warning', /dirty_ratio is 80/, /20 or less/],
  [{ panicSeconds: 120 }, 'warning', /120 s panics/, /ioTimeout/],
  [{ hasSysResource: false }, 'warning', /ext4 cannot grow/, /capability/],
  [{ kubeletDir: directory('/k', { exists: false }) }, 'failed', /no \/k/, /node.kubeletDir/],
  [{ runDir: directory('/r') }, 'failed', /would not empty/, /node.runDir/],
  [{ disks: [directory('/a', { isReadOnly: true })] }, 'failed', /read-only/, /agent.disks/],
  [{ disks: [directory('/a', { freeBytes: 9 })] }, 'failed', /under 1.*GiB free/, /space/],
  [{ disks: [directory('/a', { mountPoint: '/' })] }, 'warning', /system's/, /agent.disks/],
  [
    { disks: [directory('/a', { mountPoint: '/', freeBytes: 2 ** 38 })] },
    'failed',
    /20% is kept free/,
    /systemReservePercent/,
  ],
  [{ disks: [directory('/a', { type: 'nfs' })] }, 'warning', /on nfs/, /ext4 or xfs/],
  [
    { disks: [directory('/a'), directory('/b', { device: '/a' })] },
    'warning',
    /same filesystem as \/a/,
    /one directory/,
  ],
])('%j is %s', (facts, result, message, remedy) => {
  expect(troublesOf([probe(facts)])).toMatchObject([
    { result, message: expect.stringMatching(message), remedy: expect.stringMatching(remedy), nodes: ['n'] },
  ]);
});

test.runIf(process.platform === 'linux')(
  'probes read their node, and find the one wrong clock and the one closed port',
  async () => {
    const host = scratch();
    for (const path of ['proc/1', 'my disk', 'run']) mkdirSync(join(host, path), { recursive: true });
    const mounts = [
      '1 0 8:1 / / rw - ext4 a rw',
      '2 1 8:2 / /my\\040disk ro - xfs b ro',
      '3 1 0:3 / /run rw - tmpfs c rw',
    ];
    writeFileSync(join(host, 'proc/1/mountinfo'), mounts.join('\n'));
    symlinkSync('/my disk', join(host, 'link'));
    const peers = [];
    for (const node of ['a', 'b', 'late', 'closed']) peers.push({ node, host: '127.0.0.1', port: await freePort() });
    const children = peers.slice(0, 3).map(({ node, port }) => {
      const clock = `data:text/javascript,const now = Date.now; Date.now = () => now() - ${node === 'late' ? 300_000 : 0}`;
      const flags = [
        `--host=${host}`,
        `--port=${port}`,
        `--peers=${host}/${node}`,
        '--disk=/link/new',
        '--kubelet-dir=/',
        '--run-dir=/run/u',
      ];
      writeFileSync(join(host, node), '');
      const child = launch(process.execPath, ['--import', clock, MAIN, 'probe', ...flags]);
      onTestFinished(() => (child.kill(), child.done));
      return { node, child };
    });
    for (const { child } of children) await eventually(child.text).toContain('facts');
    for (const { node } of children)
      writeFileSync(join(host, node), JSON.stringify(peers.filter((peer) => peer.node !== node)));
    for (const { child } of children) await eventually(child.text).toContain('peers');
    const probes = children.map(({ node, child }) =>
      Object.assign(
        { node, webhookError: '' },
        ...child
          .text()
          .trim()
          .split('\n')
          .map((line) => JSON.parse(line)),
      ),
    );
    expect(troublesOf(probes).filter(({ check }) => check !== 'kernel')).toMatchObject([
      { check: 'disks', message: '/link/new is on a read-only filesystem (a, b, late)' },
      { check: 'ports', message: 'closed (ECONNREFUSED) cannot be reached (a, b, late)' },
      { check: 'clocks', result: 'failed', message: expect.stringMatching(/behind/), nodes: ['late'] },
    ]);
  },
);

test('bad input is refused before any cluster is asked', async () => {
  expect(await unilrc(['doctor', '--disk', 'data'])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('absolute'),
  });
  expect(await unilrc(['doctor', '--local', '.'])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('status'),
  });
});
