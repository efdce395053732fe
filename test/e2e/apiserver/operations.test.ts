// These tests share one set of disks, and run in order.
import { appendFileSync, mkdirSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { parse } from 'yaml';
import { launch, MAIN, ok, succeed } from '../../support/cli.js';
import { csiCluster } from '../../support/csi.js';
import { ownFilesystem } from '../../support/kubernetes.js';
import { cleanups, eventually, expectSameBytes } from '../../support/scratch.js';
import { seeded } from '../../support/seeded.js';

const MONITORING = 'charts/unilrc/monitoring';
const PORT = Number(process.env.TESTBED_PORT ?? 16443) + 100;
const content = seeded('operations').bytes(3 << 20);
const [cleanup, firstCluster] = [cleanups(), cleanups()];
let cluster, disks;

beforeAll(async () => {
  disks = await ownFilesystem(cleanup.add);
  await ownFilesystem(cleanup.add, '200M', join(disks, 'z0-n0'));
  cleanup.add(firstCluster.run);
  cluster = await csiCluster(firstCluster.add, { disks, firstPort: PORT });
  firstCluster.add(() => Promise.all([cluster.here, cluster.there].map(({ holder }) => holder.stop())));
});
afterAll(cleanup.run);

const status = async () => JSON.parse(await cluster.ok('status', '-o', 'json'));
const asController = (...args) => ['--kubeconfig', join(cluster.root, 'controller'), ...args];

function fill(path) {
  expect(() => {
    for (;;) appendFileSync(path, content);
  }).toThrow(/ENOSPC/);
}

test.each([
  [
    'Unwritable',
    'z0-n0',
    // That is refused until the agent has closed its newest container.
    (disk) => eventually(() => succeed('mount', ['-o', 'remount,ro', disk])).toBe(''),
    (disk) => succeed('mount', ['-o', 'remount,rw', disk]),
  ],
  ['Full', 'z0-n0', (disk) => fill(join(disk, 'filler')), (disk) => rmSync(join(disk, 'filler'))],
  ['DiskMissing', 'z1-n0', (disk) => renameSync(disk, `${disk}.away`), (disk) => renameSync(`${disk}.away`, disk)],
])('a real disk shows as %s, and its agent lives to use it again', async (state, node, spoil, mend) => {
  await ok(['put', state, '-'], { env: cluster.env, input: content });
  await spoil(cluster.disk(node));
  // With one node in each zone, a full disk is a full pool.
  const put = ok(['put', `${state} too`, '-'], { env: cluster.env, input: content });
  await (state === 'Full' ? expect(put).rejects.toThrow(/z0-n0 \(its disk is full/) : put);
  await eventually(async () => (await status()).nodes.find(({ name }) => name === node).state).toBe(state);
  expectSameBytes((await launch(MAIN, ['get', state, '-'], { env: cluster.env }).done).bytes, content);
  await mend(cluster.disk(node));
  await eventually(status).toMatchObject({
    health: 'Healthy',
    nodes: [{ state: 'Up' }, { state: 'Up' }, { state: 'Up' }],
  });
  expect(cluster.agents.map(({ exitCode }) => exitCode)).toEqual([null, null, null]);
});

test("kubectl unilrc takes --context, and gives one who may not read the Secret the controller's figures", async () => {
  const bin = join(cluster.root, 'bin');
  mkdirSync(bin);
  symlinkSync(MAIN, join(bin, 'kubectl-unilrc'));
  await cluster.kubectl('create serviceaccount viewer -n unilrc-system');
  await cluster.kubectl(
    'create clusterrole viewer --verb=get,list --resource=erasurepools,erasureplacements,erasurenodes,erasurevolumes',
  );
  await cluster.kubectl('create clusterrolebinding viewer --clusterrole=viewer --serviceaccount=unilrc-system:viewer');
  await cluster.kubectl(
    `config set-credentials viewer --token ${(await cluster.kubectl('create token viewer -n unilrc-system')).trim()}`,
  );
  await cluster.kubectl('config set-context viewer --cluster testbed --user viewer');
  const env = { ...cluster.env, PATH: `${bin}:${process.env.PATH}` };
  const plugin = (...args) => succeed('kubectl', ['unilrc', ...args], { env });
  const [own, relayed] = await Promise.all(
    ['testbed', 'viewer'].map(async (name) => JSON.parse(await plugin('status', '--context', name, '-o', 'json'))),
  );
  expect([own.source, relayed.source]).toEqual(['agents', 'controller']);
  expect(Object.keys(relayed)).toEqual(Object.keys(own));
  // The controller's figures may be from before the last test's repair ended.
  await eventually(() => plugin('status', '--context', 'viewer')).toMatch(/z1 +1 of 1 up.*\n +z1-n0 +up +\[/);
  expect(await plugin('plan')).toMatch(/\* +6-of-12 +3 +1 +4 +2.00 +any 1 node, or any one zone/);
});

test('the controller makes a guard for each node, and may make no pod or PersistentVolume that reaches a host', async () => {
  const { items } = await cluster.get('pods,poddisruptionbudgets -n unilrc-system');
  expect(items.map(({ metadata }) => metadata.name)).toEqual([...'012012'].map((zone) => `unilrc-guard-z${zone}-n0`));
  const create = (kind, spec) =>
    succeed('kubectl', asController('create', '--dry-run=server', '-n', 'unilrc-system', '-f', '-'), {
      input: JSON.stringify({ apiVersion: 'v1', kind, metadata: { name: 'unilrc-guard-x' }, spec }),
    });
  const { spec } = items[0];
  await create('Pod', spec);
  for (const change of [
    { volumes: [{ name: 'root', hostPath: { path: '/' } }] },
    { hostPID: true },
    { serviceAccountName: 'unilrc-engine' },
    { containers: [{ name: 'a', image: 'a', securityContext: { privileged: true } }] },
  ])
    await expect(create('Pod', { ...spec, ...change })).rejects.toThrow(/guard pods only/);
  const onHost = { capacity: { storage: '1Gi' }, accessModes: ['ReadWriteOnce'], hostPath: { path: '/' } };
  await expect(create('PersistentVolume', onHost)).rejects.toThrow(/its own driver only/);
});

test('the controller cancels a grant that another left open, and then records its own and opens the guard', async () => {
  const ours = '-n unilrc-system';
  for (const zone of '012')
    await cluster.kubectl(
      `patch pod unilrc-guard-z${zone}-n0 ${ours} --subresource=status -p {"status":{"phase":"Running"}}`,
    );
  const budgetOf = (node) => cluster.get(`poddisruptionbudget unilrc-guard-${node} ${ours}`);
  const { resourceVersion } = (await budgetOf('z1-n0')).metadata;
  const grants = [{ node: 'z1-n0', action: 'drain', resourceVersion }];
  const annotations = { 'unilrc.dev/grants': JSON.stringify({ version: 1, grants }) };
  const metadata = { name: 'disruption-grants', annotations };
  const lease = { apiVersion: 'coordination.k8s.io/v1', kind: 'Lease', metadata };
  await cluster.kubectl(`create ${ours} -f -`, JSON.stringify(lease));
  await cluster.kubectl('cordon z0-n0');
  await eventually(async () => (await budgetOf('z0-n0')).spec.minAvailable).toBe(0);
  expect((await budgetOf('z1-n0')).metadata.resourceVersion).not.toBe(resourceVersion);
  expect((await cluster.get(`lease disruption-grants ${ours}`)).metadata.annotations['unilrc.dev/grants']).toContain(
    'z0-n0',
  );
  await cluster.kubectl('uncordon z0-n0');
});

test("plan takes the agent's tolerations from its DaemonSet, which the controller may read too", async () => {
  const leftOut = async () => JSON.parse(await cluster.ok('plan', '-o', 'json')).leftOut;
  await cluster.addNodes([{ name: 'tainted', zone: 'z0' }]);
  await cluster.kubectl('taint node tainted gpu=big:NoSchedule');
  expect(await leftOut()).toEqual([{ node: 'tainted', reason: expect.stringMatching(/^taint /) }]);
  const patch = JSON.stringify({ spec: { template: { spec: { tolerations: [{ operator: 'Exists' }] } } } });
  await cluster.kubectl(`patch daemonset unilrc-agent -n unilrc-system -p ${patch}`);
  expect(await leftOut()).toEqual([]);
  await succeed('kubectl', asController('get', 'daemonset', 'unilrc-agent', '-n', 'unilrc-system'));
  await cluster.kubectl('delete node tainted');
});

test('a holder that has outlived its DaemonSet is adopted, so that kubectl drain accepts its node', async () => {
  const { spec, metadata } = (await cluster.get('daemonsets -n unilrc-system -l app.kubernetes.io/component=holder'))
    .items[0].spec.template;
  const ownerReferences = [{ apiVersion: 'apps/v1', kind: 'DaemonSet', name: 'gone', uid: 'gone', controller: true }];
  await cluster.addNodes([{ name: 'worker', zone: 'z9' }]);
  const pod = {
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: { ...metadata, name: 'old', ownerReferences },
    spec: { ...spec, nodeName: 'worker' },
  };
  await cluster.kubectl('create -n unilrc-system -f -', JSON.stringify(pod));
  const drain = () => cluster.kubectl('drain worker --ignore-daemonsets --dry-run=client');
  await expect(drain()).rejects.toThrow(/"gone" not found/);
  await cluster.kubectl('delete pod old -n unilrc-system --wait=false');
  await eventually(drain).toContain('drained');
});

test('a real Prometheus finds every metric that the alerts and the dashboard name, and every panel has data', async () => {
  await cluster.create('data', 'ext4');
  const volume = cluster.here.volume('data', 'ext4');
  await volume.up();
  onTestFinished(volume.down);
  writeFileSync(join(volume.path, 'file'), content, { flush: true });
  expect(await cluster.ok('scrub', '--wait')).toMatch(/found no damage/);

  const config = {
    global: { scrape_interval: '1s' },
    scrape_configs: [{ job_name: 'unilrc', static_configs: [{ targets: cluster.targets }] }],
  };
  writeFileSync(join(cluster.root, 'prometheus.json'), JSON.stringify(config));
  const prometheus = launch(
    'prometheus',
    ['--config.file=prometheus.json', '--storage.tsdb.path=tsdb', `--web.listen-address=127.0.0.1:${PORT}`],
    { cwd: cluster.root },
  );
  onTestFinished(() => (prometheus.kill('SIGKILL'), prometheus.done));
  const ask = async (query) =>
    (await (await fetch(`http://127.0.0.1:${PORT}/api/v1/query?${new URLSearchParams({ query })}`)).json()).data.result;
  await eventually(() => ask('up == 1')).toHaveLength(cluster.targets.length);

  const [alerts, dashboard] = ['alerts.yaml', 'dashboard.json'].map((name) =>
    readFileSync(join(MONITORING, name), 'utf8'),
  );
  const selectors = [
    ...parse(alerts).groups[0].rules,
    ...JSON.parse(dashboard).panels.flatMap(({ targets }) => targets),
  ].flatMap(({ expr }) => expr.match(/unilrc_\w+(\{[^}]*\})?/g));
  const panels = JSON.parse(dashboard).panels.flatMap(({ targets }) => targets.map(({ expr }) => expr));
  expect(new Set(selectors).size).toBeGreaterThan(25);
  for (const query of [...new Set(selectors), ...panels])
    await eventually(
      async () => [
        query,
        (await ask(query.replaceAll('$pool', 'main').replaceAll('$__rate_interval', '1m'))).length > 0,
      ],
      30_000,
    ).toEqual([query, true]);

  const value = async (query) => Number((await ask(query))[0].value[1]);
  const { repair } = await status();
  expect(repair.crossZoneBytes).toBeGreaterThan(0);
  await eventually(() => value('sum(unilrc_repair_traffic_bytes_total{scope="cross_zone"})')).toBe(
    repair.crossZoneBytes,
  );
  expect(await value('unilrc_pool_survives_nodes')).toBe(1);
  const manual = readFileSync('docs/monitoring.md', 'utf8');
  for (const target of cluster.targets) {
    const input = await (await fetch(`http://${target}/metrics`)).text();
    await succeed('promtool', ['check', 'metrics'], { input });
    for (const [, name] of input.matchAll(/^# TYPE (\w+)/gm)) expect(manual).toContain(`\`${name}\``);
  }
});

test("with etcd's data deleted, recover makes the pool, the volume and its PersistentVolume, with every synced write", async () => {
  const spec = {
    capacity: { storage: '400Mi' },
    accessModes: ['ReadWriteOnce'],
    csi: { driver: 'csi.unilrc.dev', volumeHandle: 'data', fsType: 'ext4' },
    claimRef: { namespace: 'shop', name: 'orders', uid: 'of-the-old-cluster' },
  };
  await cluster.kubectl(
    'apply -f -',
    JSON.stringify({ apiVersion: 'v1', kind: 'PersistentVolume', metadata: { name: 'pv' }, spec }),
  );
  const mounted = cluster.here.volume('data', 'ext4');
  await mounted.up();
  await cluster.ok('snapshot', 'create', 'before', '--volume', 'data');
  const { id } = (await cluster.get('erasurepool main')).status;
  await eventually(() => readFileSync(join(cluster.disk('z2-n0'), 'pools', id, 'catalog'), 'utf8')).toContain('orders');
  writeFileSync(join(mounted.path, 'last'), 'the last words', { flush: true });

  // Everything dies at once, and the API server's directory goes with it.
  for (const child of cluster.processes) child.kill('SIGKILL');
  for (const path of [mounted.path, join(cluster.here.home, 'data staged/volume')]) await succeed('umount', [path]);
  await firstCluster.run();
  const makePool = async (next) => {
    cluster = next;
    await eventually(async () => (await cluster.get('erasurenodes')).items).toHaveLength(3);
    expect((await cluster.get('erasurepools,erasurevolumes,persistentvolumes')).items).toEqual([]);
    expect(await ok(asController('recover'))).toMatch(
      /Recovered pool main: 1 volume, 1 snapshot and 5 files[^]*1 PersistentVolume/,
    );
  };
  cluster = await csiCluster(cleanup.add, { disks, makePool });
  expect((await cluster.get('erasurepool main')).status.id).toBe(id);
  const restored = await cluster.get('persistentvolume pv');
  expect([restored.spec.csi, restored.spec.claimRef]).toEqual([spec.csi, { namespace: 'shop', name: 'orders' }]);
  const volume = cluster.there.volume('data', 'ext4');
  await volume.up();
  onTestFinished(volume.down);
  expect(readFileSync(join(volume.path, 'last'), 'utf8')).toBe('the last words');
  expectSameBytes(readFileSync(join(volume.path, 'file')), content);
  expect(await cluster.ok('recover')).toMatch(/Nothing to recover/);
  for (const child of cluster.processes) expect(child.text()).not.toMatch(/forbidden/);
});
