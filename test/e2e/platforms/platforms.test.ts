// One cluster of three workers with IPv6 alone. Each test starts from what the last one left.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { gunzipSync } from 'node:zlib';
import { afterAll, beforeEach, expect, onTestFinished, test } from 'vitest';
import { unilrc } from '../../support/cli.js';
import { cleanups, scratch } from '../../support/scratch.js';
import { apply, claim, CONTROL_PLANE, docker, eventsOf, get, kubectl, OURS, pod, podsOf } from '../kind/cluster.js';
import { podSpec, poolStatus, soon, whole, worker, writerIn } from '../kind/cluster.js';
import { lastLogs, startArgo, startFlux, startKarpenter } from './controllers.js';

const [cleanup, argoCleanup] = [cleanups(), cleanups()];
const NODES = [CONTROL_PLANE, ...[1, 2, 3].map(worker)];
let argo, writer;

beforeEach(({ onTestFailed }) => {
  onTestFailed(async () => console.log(await kubectl('get pods,unilrc --all-namespaces -o wide'), lastLogs()));
});
afterAll(() => argoCleanup.run().then(cleanup.run));

async function doctor(...flags) {
  const { code, stdout, stderr } = await unilrc(['doctor', '-o', 'json', ...flags]);
  expect(stderr).toBe('');
  const { ok, findings } = JSON.parse(stdout);
  expect(code).toBe(ok ? 0 : 1);
  const { items } = await get('pods --all-namespaces -l unilrc.dev/doctor');
  expect(items.filter(({ metadata }) => !metadata.deletionTimestamp)).toEqual([]);
  return { findings, failures: findings.filter(({ result }) => result === 'failed') };
}

const holderSets = async () => (await get(`daemonsets ${OURS} -l app.kubernetes.io/component=holder`)).items;
const holdersOn = async (node) => (await podsOf('holder')).filter(({ spec }) => spec.nodeName === node);

test('before installing, the doctor passes a sound cluster, and names a closed port, a disk in memory and a missing image', async () => {
  const { findings, failures } = await doctor();
  expect(failures).toEqual([]);
  for (const message of [/port 7420 of other nodes/, /reaches port 9443/, /clock agrees/])
    expect(findings).toContainEqual(expect.objectContaining({ message: expect.stringMatching(message), nodes: NODES }));

  const rule = (action, port) =>
    docker(
      `exec ${worker(2)} ip6tables ${action} FORWARD -p tcp --dport ${port} -j DROP -d fd00:10:244::/48 ! -i veth+`,
    );
  for (const port of [7420, 9443]) await rule('-I', port);
  const blocked = await doctor('--disk', '/run/my $(disk)');
  for (const port of [7420, 9443]) await rule('-D', port);
  expect(blocked.failures).toMatchObject([
    { message: expect.stringContaining('/run/my $(disk) is in memory'), nodes: NODES.slice(1) },
    { message: expect.stringContaining(`${worker(2)} (no answer) cannot be reached`), nodes: NODES.toSpliced(2, 1) },
    { message: expect.stringContaining('cannot reach port 9443'), nodes: [worker(2)] },
  ]);
  expect((await doctor('--image', 'NOT_AN_IMAGE')).failures).toMatchObject([{ check: 'probes', nodes: NODES }]);
  await soon(() => kubectl('get namespaces')).not.toContain('unilrc');
});

test('Argo CD installs the chart and finds it in sync, and a pool serves a volume over IPv6', async () => {
  argo = await startArgo(argoCleanup.add);
  expect(await argo.sync({})).toMatchObject({ phase: 'Succeeded' });
  await soon(argo.status).toMatchObject({ sync: { status: 'Synced' }, health: { status: 'Healthy' } });
  await kubectl('apply -f examples/three-nodes.yaml');
  await kubectl('wait --for=condition=Ready erasurepool/main --timeout=3m');
  await apply(claim('rows'), pod('writer', worker(1), podSpec('rows')));
  writer = await writerIn('writer');
  await writer.goesOn();
  expect((await get('erasurenodes')).items.map(({ spec }) => spec.address)).toEqual(
    Array(3).fill(expect.stringMatching(/^\[fd00:[\da-f:]+\]:7420$/)),
  );
  await kubectl(`exec ${OURS} deploy/unilrc-controller -- unilrc scrub --wait`);
  await kubectl('annotate application unilrc -n argocd argocd.argoproj.io/refresh=hard');
  await soon(async () => (await get('application unilrc -n argocd')).metadata.annotations).not.toHaveProperty([
    'argocd.argoproj.io/refresh',
  ]);
  expect((await argo.status()).sync.status).toBe('Synced');
});

test("the doctor's bundle has the resources and the logs, and no secret", async () => {
  const secret = 'hunter2-hunter2';
  const metadata = { name: 'odd', annotations: { password: secret } };
  const odd = {
    metadata,
    provisioner: 'csi.unilrc.dev',
    mountOptions: [`pass=${secret}`],
    parameters: { passphrase: secret },
  };
  await apply({ apiVersion: 'storage.k8s.io/v1', kind: 'StorageClass', ...odd });
  const path = join(scratch(), 'report.json.gz');
  const { findings, failures } = await doctor('--bundle', path);
  expect(failures).toEqual([]);
  expect(findings).toContainEqual({ check: 'pools', result: 'ok', message: 'main is Healthy' });
  const text = gunzipSync(readFileSync(path)).toString();
  const { resources, logs } = JSON.parse(text);
  expect([
    resources.erasurevolumes.length,
    resources.persistentvolumes.length,
    resources.storageclasses.length,
  ]).toEqual([1, 1, 2]);
  expect(
    Object.values(logs)
      .flat()
      .filter((line) => line.includes('the agent is serving')),
  ).toHaveLength(3);
  const keys = (await get(`secrets ${OURS}`)).items.flatMap(({ data }) => Object.values(data));
  expect(keys.length).toBeGreaterThan(6);
  for (const each of [secret, ...keys.flatMap((key) => [key.slice(60, 100), atob(key).slice(40, 80)])])
    expect(text.includes(each), each).toBe(false);
});

test('Argo CD prunes an old holder in the foreground under a mounted volume, and no CRD, and cannot move the run directory', async () => {
  const values = { holder: { resources: { requests: { cpu: '40m' } } } };
  // With no guards, there is nothing to adopt the old pod.
  expect(await argo.sync({ guard: { enabled: false } })).toMatchObject({ phase: 'Succeeded' });
  expect(await argo.sync({ ...values, guard: { enabled: false }, crds: { install: false } })).toMatchObject({
    phase: 'Succeeded',
  });
  await soon(holderSets).toHaveLength(1);
  await soon(() => holdersOn(writer.node)).toHaveLength(2);
  expect(await kubectl('get crds')).toContain('erasurevolumes');
  await writer.goesOn();

  const { phase, message } = await argo.sync({ ...values, engine: { stateDir: '/var/lib/other' } });
  expect([phase, message]).toEqual(['Failed', expect.stringContaining('mounted volumes depend on')]);
  expect(await argo.sync(values)).toMatchObject({ phase: 'Succeeded' });
  await soon(argo.status).toMatchObject({ sync: { status: 'Synced' }, health: { status: 'Healthy' } });
  await writer.goesOn();
  await argoCleanup.run();
});

test('Flux takes over, and then prunes a holder and no CRD', async () => {
  const fluxCleanup = cleanups();
  onTestFinished(fluxCleanup.run);
  const reconcile = await startFlux(fluxCleanup.add);
  await reconcile('--set=holder.resources.requests.cpu=40m');
  const [before] = await holderSets();
  await reconcile('--set=holder.resources.requests.cpu=30m,crds.install=false');
  await soon(async () => (await holderSets()).map(({ metadata }) => metadata.name === before.metadata.name)).toEqual([
    false,
  ]);
  expect(await kubectl('get crds')).toContain('erasurevolumes');
  await writer.goesOn();
});

test('a zone is lost, I/O goes on, and the doctor says what is wrong', async () => {
  await docker('pause', worker(2));
  await writer.goesOn();
  await soon(async () => (await poolStatus()).down).toHaveLength(1);
  await soon(async () => (await doctor('--no-probes')).failures).toMatchObject([{ check: 'installation' }]);
  await docker('unpause', worker(2));
  await whole();
});

test('Karpenter waits for a guard until the pool can do without its node', async () => {
  const remove = await startKarpenter(cleanup.add);
  await kubectl('wait --for=condition=Ready nodes --all --timeout=3m');
  await soon(() => podsOf('guard')).toHaveLength(3);
  await kubectl(`drain ${worker(2)} --ignore-daemonsets --delete-emptydir-data --timeout=4m`);
  await remove(worker(3));
  await soon(() => eventsOf(worker(3))).toMatch(/DrainHeld/);
  await setTimeout(30_000);
  expect(await eventsOf(worker(3))).toMatch(/FailedDraining/);
  expect((await get(`node ${worker(3)}`)).spec.taints).toContainEqual({
    key: 'karpenter.sh/disrupted',
    effect: 'NoSchedule',
  });
  await kubectl(`uncordon ${worker(2)}`);
  await soon(() => kubectl('get nodes -o name')).not.toContain(worker(3));
  await writer.goesOn();
});
