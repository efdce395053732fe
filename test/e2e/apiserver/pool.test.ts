// These tests share one cluster, and run in order.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { ok, serving, unilrc } from '../../support/cli.js';
import { kubernetes } from '../../support/kubernetes.js';
import { NbdClient } from '../../support/nbd-client.js';
import { nodeNames, poolYaml } from '../../support/pools.js';
import { blockPaths, cleanups, eventually, expectSameBytes } from '../../support/scratch.js';
import { seeded } from '../../support/seeded.js';

const content = seeded('kubernetes').bytes(20 << 20);
const nodes = nodeNames([5, 4, 4]);
const agents = new Map();
const cleanup = cleanups();
let cluster, controllers;

beforeAll(async () => {
  cluster = await kubernetes(cleanup.add);
  controllers = [cluster.controller(), cluster.controller()];
});
afterAll(cleanup.run);

const apply = (spec, name) => cluster.kubectl('apply -f -', poolYaml(spec, name));
const status = async () => (await cluster.get('erasurepool main')).status;
const condition = async (type) => (await status())?.conditions.find((each) => each.type === type);
const names = async (kinds) => (await cluster.get(kinds)).items.map(({ kind, metadata }) => `${kind} ${metadata.name}`);
const leads = (controller) => controller.text().includes('is the leader');

async function expectReadable() {
  await cluster.ok('get', 'file', join(cluster.root, 'out'));
  expectSameBytes(readFileSync(join(cluster.root, 'out')), content);
}

test.each([
  [{ code: { zones: 1 } }, /zones.*greater than or equal to 2/],
  [{ code: { zones: 12, scale: 2 } }, /at most 255/],
  [{ code: { zones: 6, zonesPerGroup: 4 } }, /must divide/],
  [{ code: { zones: 3 }, zones: ['a', 'b'] }, /at least code.zones/],
  [{ code: { zones: 3 }, blockSize: '1Gi' }, /from 4Ki to 16Mi/],
  [{ code: { zones: 3 }, repair: { after: 'soon' } }, /repair.after/],
])('the API server itself refuses %j', async (spec, message) => {
  await expect(apply(spec, 'bad')).rejects.toThrow(message);
});

test('a pool that is short of nodes says so, and is Ready once they arrive', async () => {
  await cluster.addNodes(nodes.slice(0, -1));
  for (const { name } of nodes.slice(0, -1)) agents.set(name, cluster.agent(name));
  await apply({ code: { zones: 3 }, repair: { after: '2s' } });
  await eventually(async () => (await condition('Ready'))?.message, 120_000).toMatch(/z2 has 3 and is short by 1/);
  await cluster.addNodes(nodes.slice(-1));
  agents.set('z2-n3', cluster.agent('z2-n3'));
  await cluster.kubectl('wait --for=condition=Ready erasurepool/main --timeout=90s');
  expect(await status()).toMatchObject({
    observedGeneration: 1,
    groups: [{ zones: ['z0'] }, { zones: ['z1'] }, { zones: ['z2'] }],
  });
  expect(await cluster.kubectl('get erasurepools')).toMatch(/main +6-of-12 +True +Ready +Healthy/);
  expect(await cluster.kubectl('explain erasurepool.spec.code.scale')).toMatch(/Global parities/);
  await expect(apply({ code: { zones: 3, scale: 2 } })).rejects.toThrow(/cannot be changed/);
});

test('a placement cannot name a rival code', async () => {
  const patch = '{"spec":{"epoch":99,"family":"azure-lrc"}}';
  await expect(cluster.kubectl(`patch erasureplacement main --type=merge -p ${patch}`)).rejects.toThrow(
    /Unsupported value: "azure-lrc"/,
  );
});

test('plan reads what kubectl prints', async () => {
  for (const format of ['yaml', 'json']) {
    const input = await cluster.kubectl(`get nodes -o ${format}`);
    const plan = JSON.parse(
      await ok(['plan', '-f', 'examples/three-zones.yaml', '--nodes', '-', '-o', 'json'], { input }),
    );
    expect(new Set(plan.stripeSets.flat()).size).toBe(13);
  }
});

test('at rest nothing is written but Leases', async () => {
  writeFileSync(join(cluster.root, 'in'), content);
  await cluster.ok('put', 'file', join(cluster.root, 'in'));
  await expectReadable();
  const writes = async () =>
    (await cluster.kubectl('get --raw /metrics'))
      .split('\n')
      .filter((line) =>
        /^apiserver_request_total.*resource="(erasure|events|secrets).*verb="(PUT|POST|PATCH|DELETE)"/.test(line),
      );
  await eventually(async () => (await status()).stripes).toBe(4);
  await setTimeout(5000);
  const before = await writes();
  await setTimeout(20_000);
  expect(before.length).toBeGreaterThan(3);
  expect(await writes()).toEqual(before);
});

test('when the leader dies, the other controller takes over', async () => {
  expect(controllers.filter(leads)).toHaveLength(1);
  controllers.find(leads).kill('SIGKILL');
  await eventually(() => controllers.every(leads)).toBe(true);
});

test("a lost node's slots go to its zone, and are rebuilt with no bytes between zones", async () => {
  const lost = blockPaths(cluster.disk('z0-n1')).length;
  agents.get('z0-n1').kill('SIGKILL');
  await eventually(status, 120_000).toMatchObject({
    health: 'Healthy',
    repair: { rebuiltBytes: expect.toSatisfy((bytes) => bytes > 0) },
  });
  const { repair, missingBlocks } = JSON.parse(await cluster.ok('status', '-o', 'json'));
  expect([lost > 0, missingBlocks, repair.crossZoneBytes]).toEqual([true, 0, 0]);
  expect(['z0-n0', 'z0-n2', 'z0-n3', 'z0-n4'].map((node) => blockPaths(cluster.disk(node)).length)).toEqual([
    4, 4, 4, 4,
  ]);
  expect(await cluster.kubectl('describe erasurepool main')).toMatch(/NodeDown.*z0-n1[^]*SlotsMoved.*from z0-n1/);
  for (const name of ['z1-n0', 'z1-n1', 'z1-n2', 'z1-n3']) agents.get(name).kill('SIGKILL');
  await expectReadable();
});

test('a volume is served, snapshotted and grown, and goes on through a restart while the API server is frozen', async () => {
  const volume = (size) =>
    JSON.stringify({
      apiVersion: 'unilrc.dev/v1alpha1',
      kind: 'ErasureVolume',
      metadata: { name: 'v' },
      spec: { pool: 'main', size },
    });
  await cluster.kubectl('apply -f -', volume('8Mi'));
  await cluster.kubectl('wait --for=jsonpath={.status.phase}=Ready erasurevolume/v');
  await cluster.kubectl('apply -f -', volume('20Mi'));
  await expect(cluster.kubectl('apply -f -', volume(4096))).rejects.toThrow(/cannot shrink/);
  const socket = join(cluster.root, 'socket');
  const serve = (name) =>
    serving([name, '--socket', socket, '--state-dir', join(cluster.root, 'state')], { env: cluster.env });
  let engine = await serve('v');
  process.kill(cluster.apiServerPid, 'SIGSTOP');
  try {
    await (await NbdClient.open(socket)).write(0, content);
    engine.kill('SIGKILL');
    await engine.done;
    engine = await serve('v');
    const client = await NbdClient.open(socket);
    await client.flush();
    expectSameBytes(await client.readAll(), content);

    // Zone z1 is still down, so nothing can be flushed until the agents of z0 are back.
    for (const [name, agent] of [...agents].filter(([name, { killed }]) => name.startsWith('z0') && !killed)) {
      agent.kill('SIGKILL');
      await agent.done;
      agents.set(name, cluster.agent(name));
    }
    await client.write(0, content);
    await client.flush();
    expectSameBytes(await client.readAll(), content);
  } finally {
    process.kill(cluster.apiServerPid, 'SIGCONT');
  }
  engine.kill('SIGTERM');
  expect((await engine.done).code).toBe(0);

  // The leader lost its Lease meanwhile, and ended.
  cluster.controller();
  await cluster.ok('snapshot', 'create', 's', '--volume', 'v');
  await cluster.kubectl('delete erasurevolume v --timeout=60s');
  await cluster.ok('volume', 'create', 'clone', '--from', 's');
  await cluster.kubectl('delete erasuresnapshot s');
  engine = await serve('clone');
  expectSameBytes(await (await NbdClient.open(socket)).readAll(), content);
  engine.kill('SIGKILL');
  await cluster.ok('volume', 'delete', 'clone');
  await eventually(() => names('erasurevolumes')).toEqual([]);
});

test('a volume and a snapshot that are exported, lost and applied again wait for a recovery', async () => {
  const socket = join(cluster.root, 'socket');
  const serve = (name) =>
    serving([name, '--socket', socket, '--state-dir', join(cluster.root, 'state')], { env: cluster.env });
  const stop = (engine) => (engine.kill('SIGTERM'), engine.done);
  const resize = (size) => cluster.kubectl(`patch erasurevolume kept --type=merge -p {"spec":{"size":"${size}"}}`);
  await cluster.ok('volume', 'create', 'kept', '--size', '1000448');
  // Both sizes are rounded to the same.
  await resize('1M');
  await expect(resize('999936')).rejects.toThrow(/cannot shrink/);
  let engine = await serve('kept');
  await (await NbdClient.open(socket)).write(0, content.subarray(0, 1000448));
  await stop(engine);
  await cluster.ok('snapshot', 'create', 'kept', '--volume', 'kept');

  const both = 'erasuresnapshot/kept erasurevolume/kept';
  const exported = await cluster.kubectl(`get ${both} -o yaml`);
  // The controller would put the finalizers back, and take the loss for a deletion.
  const running = [...cluster.processes].filter((child) => leads(child));
  for (const child of running) child.kill('SIGSTOP');
  await cluster.kubectl(`patch ${both} --type=merge -p {"metadata":{"finalizers":null}}`);
  await cluster.kubectl(`delete ${both}`);
  for (const child of running) child.kill('SIGKILL');
  cluster.controller();
  await cluster.kubectl('apply -f -', exported);
  await cluster.kubectl(`wait --for=jsonpath={.status.phase}=Failed ${both} --timeout=90s`);
  expect((await cluster.get('erasurevolume kept')).status.message).toMatch(/unilrc recover/);

  expect(await cluster.ok('recover')).toMatch(/1 volume, 1 snapshot/);
  engine = await serve('kept');
  expectSameBytes(await (await NbdClient.open(socket)).readAll(), content.subarray(0, 1000448));
  await stop(engine);
  await cluster.kubectl(`delete ${both} --timeout=60s`);
  await eventually(() => names('erasurevolumes')).toEqual([]);
});

test('a kubeconfig that runs a program for its token works, and a wrong token is named', async () => {
  const { token } = JSON.parse(await cluster.kubectl('config view --flatten -o json')).users[0].user;
  const withUser = (user) => {
    writeFileSync(join(cluster.root, 'other'), JSON.stringify({ ...cluster.config, users: [{ name: 'admin', user }] }));
    return unilrc(['list', '--kubeconfig', join(cluster.root, 'other')]);
  };
  const exec = {
    apiVersion: 'client.authentication.k8s.io/v1',
    command: 'echo',
    args: [JSON.stringify({ status: { token } })],
  };
  expect((await withUser({ exec })).stdout).toMatch(/20 MiB.*file/);
  expect(await withUser({ token: 'wrong' })).toMatchObject({ code: 1, stderr: expect.stringMatching(/Unauthorized/) });
});

test('kubectl delete frees an object and then the pool, and no process was refused anything', async () => {
  await cluster.kubectl('delete erasurepool main --wait=false');
  await eventually(async () => (await condition('Ready')).reason).toBe('InUse');
  await cluster.kubectl('delete erasureobjects --all --timeout=60s');
  await eventually(() => names('erasurepools,erasureplacements')).toEqual([]);
  await eventually(() => blockPaths(cluster.disk('z2-n0'))).toEqual([]);
  for (const child of cluster.processes) expect(child.text()).not.toMatch(/forbidden/);
});
