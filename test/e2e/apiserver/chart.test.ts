import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { succeed } from '../../support/cli.js';

const render = async (...flags) =>
  parseAllDocuments(await succeed('helm', ['template', 'unilrc', 'charts/unilrc', ...flags])).map((each) =>
    each.toJS(),
  );
const pods = (resources) => resources.filter((each) => each?.spec?.template);

test('manifests/install.yaml is what `npm run generate` makes', async () => {
  expect(readFileSync('manifests/install.yaml', 'utf8')).toBe(await succeed('scripts/install-manifest.sh', []));
});

test('the chart passes helm lint, and has the version of the package', async () => {
  expect(await succeed('helm', ['lint', '--strict', 'charts/unilrc'])).toMatch(/0 chart\(s\) failed/);
  const { version } = JSON.parse(readFileSync('package.json', 'utf8'));
  expect(readFileSync('charts/unilrc/Chart.yaml', 'utf8')).toContain(`\nversion: ${version}\nappVersion: ${version}\n`);
});

test('only what attaches and mounts devices is privileged, and every container asks for resources', async () => {
  const containers = pods(await render()).flatMap(({ metadata, spec }) =>
    spec.template.spec.containers.map((each) => ({ ...each, part: metadata.labels['app.kubernetes.io/component'] })),
  );
  const able = containers.filter(({ securityContext }) => securityContext.capabilities?.drop[0] !== 'ALL');
  expect(able.map(({ part, name }) => `${part}/${name}`).sort()).toEqual([
    'csi-node/csi',
    'engine/engine',
    'engine/nbd',
    'holder/holder',
  ]);
  expect(containers.filter(({ resources }) => !resources.requests.memory)).toEqual([]);
});

const containerOf = async (role, ...flags) =>
  pods(await render(...flags)).find(({ metadata }) => metadata.name === `unilrc-${role}`).spec.template.spec
    .containers[0];

test('the kind of device can be forced, and is not nbd by itself while a rollback is kept open', async () => {
  for (const [values, kind] of [
    ['node.attach=null,nbd=null', 'auto'],
    ['node.attach=loop', 'loop'],
    ['maxFormat=1', 'loop'],
    ['maxFormat=1,node.attach=nbd', 'nbd'],
  ])
    expect((await containerOf('csi-node', `--set=${values}`)).args).toContain(`--attach=${kind}`);
});

test('the engine gets its budget of memory', async () => {
  expect((await containerOf('engine')).command).toContain('--memory=512Mi');
  expect((await containerOf('engine', '--set=engine.memoryBudget=2Gi')).command).toContain('--memory=2Gi');
  expect((await containerOf('engine', '--set=engine.threads=2')).command).toContain('--threads=2');
});

test("the engine's read cache can have a directory, or be off, and an upgrade may have no value for it", async () => {
  const cacheOf = async (...flags) => {
    const { command, volumeMounts } = await containerOf('engine', ...flags);
    return [...command, ...volumeMounts.map(({ mountPath }) => mountPath)].filter((each) => each.includes('cache'));
  };
  expect([await cacheOf(), await cacheOf('--set=engine.cache=null')]).toEqual([[], []]);
  expect(await cacheOf('--set=engine.cache.dir=/mnt/ssd,engine.cache.size=2Ti')).toEqual([
    '--cache-dir=/var/cache/unilrc',
    '--cache-size=2Ti',
    '/var/cache/unilrc',
  ]);
  expect(await cacheOf('--set=engine.cache.dir=/mnt/ssd,engine.cache.enabled=false')).toEqual(['--cache-size=0']);
  await expect(render('--set=engine.cache.dir=ssd')).rejects.toThrow('cache');
});

test('an agent gets threads for each disk, a reserve for the system, and sight of late mounts', async () => {
  const plain = await containerOf('agent');
  expect(plain.args).toEqual(expect.arrayContaining(['--system-reserve=20', '--state-dir=/state']));
  expect(plain.args).not.toContain('--require-mounts');
  const { args, env, volumeMounts } = await containerOf(
    'agent',
    '--set=agent.disks={/a,/b},agent.createDisks=false,agent.systemReservePercent=0',
  );
  expect(args).toEqual(expect.arrayContaining(['--system-reserve=0', '--require-mounts']));
  expect(env).toContainEqual({ name: 'UV_THREADPOOL_SIZE', value: '36' });
  expect(volumeMounts).toContainEqual({ name: 'disk-1', mountPath: '/host/b', mountPropagation: 'HostToContainer' });
});

test('logLevel reaches each role, and is info where an upgrade has none', async () => {
  const levelsWith = async (...flags) =>
    pods(await render(...flags)).flatMap(({ spec }) => {
      const [{ args, command }] = spec.template.spec.containers;
      return (args ?? command).filter((each) => each.startsWith('--log-level'));
    });
  expect(await levelsWith('--set=logLevel=debug')).toEqual(Array(5).fill('--log-level=debug'));
  expect(await levelsWith('--set=logLevel=null,csiController=null')).toEqual(Array(5).fill('--log-level=info'));
});

test("a guard outlasts any NoExecute taint, and does not tolerate Karpenter's, which would then not wait for it", async () => {
  const { template } = (await render()).find((each) => each?.kind === 'PodTemplate');
  expect(template.spec.tolerations).toEqual([{ operator: 'Exists', effect: 'NoExecute' }]);
});

test("the webhook's port, affinities and failover follow their values, and an upgrade may have none", async () => {
  const affinity = { nodeAffinity: { preferredDuringSchedulingIgnoredDuringExecution: [] } };
  const values = ['--set=controller.webhookPort=10250,failover.deadNodes=true', '--set-json'];
  const resources = await render(...values, `node.affinity=${JSON.stringify(affinity)}`);
  expect(JSON.stringify(resources)).not.toContain('9443');
  const withAffinity = pods(resources).filter(({ spec }) => spec.template.spec.affinity);
  expect(withAffinity.map(({ spec }) => spec.template.spec.serviceAccountName).sort()).toEqual(
    ['csi-node', 'engine', 'holder'].map((role) => `unilrc-${role}`),
  );
  expect((await containerOf('controller', values[0])).args).toEqual(
    expect.arrayContaining(['--webhook-port=10250', '--dead-node-after=20s', '--restart-broken-pods']),
  );
  const none = '--set=failover=null,controller.webhookPort=null,controller.labelNamespace=null,guard.heldBy=null';
  expect((await containerOf('controller', none)).args).toEqual([
    'controller',
    '--webhook-port=9443',
    '--health-port=7421',
    '--log-level=info',
  ]);
  const role = (await render(none)).find(
    (each) => each?.kind === 'ClusterRole' && each.metadata.name === 'unilrc-controller',
  );
  expect(role.rules.flatMap((rule) => rule.resources)).not.toContain('pods');
});

test("users' text stays text", async () => {
  const disk = '/mnt/a: "b" #c $(NODE_NAME)';
  const resources = await render(
    '--namespace=123',
    '--set-json',
    `agent.disks=${JSON.stringify([disk])}`,
    '--set=image.tag=7',
  );
  const agent = pods(resources).find(({ metadata }) => metadata.name === 'unilrc-agent');
  const { containers, volumes } = agent.spec.template.spec;
  expect([agent.metadata.namespace, containers[0].image, volumes[0].hostPath.path]).toEqual(['123', 'unilrc:7', disk]);
  expect(containers[0].args).toContain('--disk=/host/mnt/a: "b" #c $$(NODE_NAME)');
});

test.each([
  ['agent.disk=/x', /disk/],
  ['agent.disks={relative}', /agent\/disks\/0/],
  ['controller.replicas=0', /replicas/],
  ['logLevel=loud', /logLevel/],
])('the values schema refuses %s', async (value, message) => {
  await expect(render('--set', value)).rejects.toThrow(message);
});

test('monitoring is off by default; when on, it has the files as they are, and a port on each role with metrics', async () => {
  const kinds = ['PodMonitor', 'PrometheusRule', 'ConfigMap'];
  expect((await render()).filter((each) => kinds.includes(each?.kind))).toEqual([]);
  const on = ['podMonitor', 'alerts', 'dashboard'].map((part) => `--set=monitoring.${part}.enabled=true`);
  const resources = await render(...on, '--set=monitoring.alerts.labels.release=mine');
  const [monitor, rules, dashboard] = kinds.map((kind) => resources.find((each) => each?.kind === kind));
  const file = (name) => readFileSync(`charts/unilrc/monitoring/${name}`, 'utf8');
  expect([rules.spec, rules.metadata.labels.release]).toEqual([parse(file('alerts.yaml')), 'mine']);
  expect(dashboard.data['unilrc.json']).toBe(file('dashboard.json'));
  const [{ port }] = monitor.spec.podMetricsEndpoints;
  const scraped = pods(resources).filter(({ spec }) =>
    spec.template.spec.containers[0].ports?.some(({ name }) => name === port),
  );
  expect(scraped.map(({ metadata }) => metadata.name).sort()).toEqual([
    'unilrc-agent',
    'unilrc-controller',
    'unilrc-engine',
  ]);
  for (const { spec } of scraped)
    expect(spec.template.metadata.labels).toMatchObject(monitor.spec.selector.matchLabels);
});
