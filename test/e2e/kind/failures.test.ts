// One cluster, installed by the README's commands, and one pod that writes through every failure in turn.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { beforeAll, beforeEach, expect, onTestFinished, test } from 'vitest';
import { launch, ok, succeed } from '../../support/cli.js';
import { poolYaml, ZONE } from '../../support/pools.js';
import { scratch } from '../../support/scratch.js';
import {
  apply,
  claim,
  CONTROL_PLANE,
  docker,
  eventsOf,
  get,
  helm,
  IMAGE,
  kubectl,
  OURS,
  patch,
  pod,
} from './cluster.js';
import { podsOf, podSpec, poolStatus, soon, whole, worker, writerIn } from './cluster.js';

let writer;

const running = async (app) =>
  (await get(`pods -l app=${app}`)).items.filter(({ metadata }) => !metadata.deletionTimestamp);
const holderOf = async (node) => (await podsOf('holder')).filter(({ spec }) => spec.nodeName === node);
const repairAfter = (after) => patch('erasurepool main', { spec: { repair: { after } } });

async function replacementOf({ name }) {
  await soon(async () => (await running('writer')).map(({ metadata }) => metadata.name === name)).toEqual([false]);
  writer = await writerIn((await running('writer'))[0].metadata.name);
}

async function bringBack(...nodes) {
  await docker('start', ...nodes);
  await soon(async () => (await poolStatus()).down).toEqual([]);
  await kubectl('wait --for=condition=Ready nodes --all --timeout=3m');
  await whole();
}

beforeAll(async () => {
  console.log(await succeed('test/e2e/playground.sh', ['--only']));
  await kubectl('delete -f examples/pod-with-claim.yaml --wait=false');
  for (const number of [1, 2]) await kubectl(`label node ${worker(number)} writer=yes`);
  const template = {
    metadata: { labels: { app: 'writer' } },
    spec: { ...podSpec('rows'), nodeSelector: { writer: 'yes' } },
  };
  const spec = { selector: { matchLabels: template.metadata.labels }, template };
  await apply(claim('rows'), { apiVersion: 'apps/v1', kind: 'Deployment', metadata: { name: 'writer' }, spec });
  await kubectl('rollout status deployment/writer --timeout=4m');
  writer = await writerIn((await running('writer'))[0].metadata.name);
});

beforeEach(async ({ task, onTestFailed }) => {
  console.log(`Scenario: ${task.name}`);
  onTestFailed(async () => console.log(await kubectl('get pods,pvc,unilrc,events --all-namespaces -o wide')));
  await writer.goesOn();
  return () => writer.goesOn();
});

test('a bad placement, an unplaceable pool, a shared claim and a careless delete are each told why', async () => {
  const zones = new Map((await get('nodes')).items.map(({ metadata }) => [metadata.name, metadata.labels[ZONE]]));
  expect(new Set((await podsOf('controller')).map(({ spec }) => zones.get(spec.nodeName))).size).toBe(2);

  const { spec } = await get('erasureplacement main');
  const edit = (change) => patch('erasureplacement main', { spec: { epoch: spec.epoch + 1, ...change } });
  const sets = spec.sets.map((set) => set.with(4, set[0]).with(5, set[1]));
  await expect(edit({ sets })).rejects.toThrow(/denied the request: ZoneLossUnrecoverable: zone zone-1 holds 6 slots/);
  const nodes = spec.nodes.map((node) => ({ ...node, zone: { 'zone-2': 'zone-9' }[node.zone] ?? node.zone }));
  await expect(edit({ nodes, zones: spec.zones.with(1, 'zone-9') })).rejects.toThrow(/GroupSplit/);

  const { stderr } = await launch('kubectl', ['apply', '-f', '-'], { input: poolYaml({ code: { zones: 3 } }, 'roomy') })
    .done;
  expect(stderr).toMatch(/Warning: pool roomy cannot be placed yet. NotEnoughNodes: .*zone-2 has 2 and is short by 2/);
  await soon(() => kubectl('get storageclasses')).toContain('unilrc-roomy');
  await kubectl('delete erasurepool roomy');
  await soon(() => kubectl('get storageclasses')).not.toContain('unilrc-roomy');

  await expect(kubectl('delete erasurepool main --wait=false')).rejects.toThrow(/pool main still holds volume pvc-/);
  await expect(kubectl('delete erasureplacement main --wait=false')).rejects.toThrow(/the map to the data/);
  await expect(kubectl('delete crd erasurevolumes.unilrc.dev --wait=false')).rejects.toThrow(/still holds volume pvc-/);
  await apply(claim('shared', { accessModes: ['ReadWriteMany'] }));
  await soon(() => eventsOf('shared')).toMatch(/ask for ReadWriteOnce or ReadWriteOncePod/);
  await kubectl('delete pvc shared');
  await soon(async () => (await get('erasurevolumes')).items).toHaveLength(1);
});

test('a second pod claims the volume from another node, and waits with a clear Event', async () => {
  await apply(pod('second', worker(6), podSpec('rows')));
  await soon(() => eventsOf('second')).toMatch(new RegExp(`FailedMount.*is in use on ${writer.node};`));
  await writer.goesOn();
  expect((await get('pod second')).status.phase).toBe('Pending');
  await kubectl('delete pod second');
});

test('an encrypted claim mounts with its own Secret, and a wrong one is named in an Event', async () => {
  const secret = (passphrase) => ({
    apiVersion: 'v1',
    kind: 'Secret',
    metadata: { name: 'locked' },
    stringData: { passphrase },
  });
  const parameters = {
    encrypted: 'true',
    'csi.storage.k8s.io/node-stage-secret-name': '${pvc.name}',
    'csi.storage.k8s.io/node-stage-secret-namespace': '${pvc.namespace}',
  };
  const storageClass = {
    apiVersion: 'storage.k8s.io/v1',
    kind: 'StorageClass',
    metadata: { name: 'locked' },
    provisioner: 'csi.unilrc.dev',
    parameters,
  };
  await apply(
    secret('right'),
    storageClass,
    claim('locked', { storageClassName: 'locked' }),
    pod('locked', worker(3), podSpec('locked')),
  );
  const first = await writerIn('locked');
  await first.goesOn();
  const committed = await first.committed();
  await kubectl('delete pod locked');
  await apply(secret('wrong'), pod('unlocked', worker(4), podSpec('locked')));
  await soon(() => eventsOf('unlocked')).toContain('the passphrase is not the one that volume');
  await apply(secret('right'));
  expect(await (await writerIn('unlocked')).foundAtStart()).toBeGreaterThanOrEqual(committed);
  await kubectl('delete pod/unlocked pvc/locked secret/locked storageclass/locked');
});

test('a snapshot is restored, and a volume is grown while mounted', async () => {
  expect(await kubectl('get crds')).not.toContain('snapshot.storage.k8s.io');
  await kubectl('apply -k', process.env.SNAPSHOT_CRDS);
  const controller = launch('snapshot-controller', ['--kubeconfig', process.env.KUBECONFIG]);
  onTestFinished(() => (controller.kill('SIGKILL'), controller.done));
  await soon(() => kubectl('get volumesnapshotclasses')).toContain('csi.unilrc.dev');
  const before = await writer.committed();
  const apiGroup = 'snapshot.storage.k8s.io';
  await apply(
    {
      apiVersion: `${apiGroup}/v1`,
      kind: 'VolumeSnapshot',
      metadata: { name: 'monday' },
      spec: { source: { persistentVolumeClaimName: 'rows' } },
    },
    claim('restored', { dataSource: { apiGroup, kind: 'VolumeSnapshot', name: 'monday' } }),
    // This node has no agent, and so no blocks.
    pod('restored', CONTROL_PLANE, podSpec('restored')),
    claim('cloned', { accessModes: ['ReadWriteOncePod'], dataSource: { kind: 'PersistentVolumeClaim', name: 'rows' } }),
    pod('cloned', worker(7), podSpec('cloned')),
  );

  // ext4 cannot grow while mounted on a host that withholds CAP_SYS_RESOURCE.
  const parameters = { pool: 'main', 'csi.storage.k8s.io/fstype': 'xfs' };
  const device = {
    command: ['sh', '-c', 'echo kept >/dev/raw; sleep 1d'],
    securityContext: { runAsUser: 0 },
    volumeMounts: [],
  };
  await apply(
    {
      apiVersion: 'storage.k8s.io/v1',
      kind: 'StorageClass',
      metadata: { name: 'xfs' },
      provisioner: 'csi.unilrc.dev',
      allowVolumeExpansion: true,
      parameters,
    },
    claim('growing', { storageClassName: 'xfs' }),
    pod('growing', worker(8), podSpec('growing')),
    claim('raw', { volumeMode: 'Block' }),
    pod('raw', worker(9), podSpec('raw', { ...device, volumeDevices: [{ name: 'data', devicePath: '/dev/raw' }] })),
  );
  // The kubelet's own loop device for a raw volume would outlast the cluster.
  onTestFinished(() => kubectl('delete pod raw --ignore-not-found'));
  const growing = await writerIn('growing');
  await kubectl('wait --for=condition=Ready pod/raw --timeout=3m');
  for (const name of ['growing', 'raw'])
    await patch(`pvc ${name}`, { spec: { resources: { requests: { storage: '3Gi' } } } });
  for (const name of ['restored', 'cloned']) {
    expect(await (await writerIn(name)).foundAtStart()).toBeGreaterThanOrEqual(before);
    await kubectl(`delete pod ${name}`);
  }
  for (const name of ['growing', 'raw']) {
    // A kubelet looks again once a minute, or when the pod changes.
    const size = async () => (await kubectl(`annotate --overwrite pod ${name} at=${Date.now()}`), get(`pvc ${name}`));
    await soon(size).toMatchObject({ status: { capacity: { storage: '3Gi' } } });
  }
  expect(await kubectl('exec growing -- df -h /data')).toMatch(/ 3\.0G /);
  expect(await kubectl('exec raw -- sh -c', 'blockdev --getsize64 /dev/raw; head -c 5 /dev/raw')).toBe(
    `${3 * 2 ** 30}\nkept\n`,
  );
  await growing.goesOn();

  await kubectl('delete pod/growing pod/raw pvc/restored pvc/cloned pvc/growing pvc/raw volumesnapshot/monday');
  await soon(async () => (await get('erasurevolumes,erasuresnapshots')).items).toHaveLength(1);
});

test('a storage node of the large zone is lost, and is rebuilt with no repair bytes between zones', async () => {
  const inController = (script) => kubectl(`exec deployment/unilrc-controller ${OURS} -- sh -c`, script);
  await whole();
  // The writer's few stripes may all be compacted away before their repair begins.
  await inController('head -c 64M /dev/urandom | unilrc put lasting -');
  await repairAfter('5s');
  const before = (await poolStatus()).repair;
  await docker('kill', worker(5));
  await writer.goesOn();
  await soon(async () => JSON.stringify((await get('erasureplacement main')).spec.nodes)).not.toContain(worker(5));
  await soon(poolStatus).toMatchObject({
    health: 'Healthy',
    repair: { rebuiltBytes: expect.toSatisfy((bytes) => bytes > before.rebuiltBytes) },
  });
  // The agents report every ten seconds.
  await setTimeout(15_000);
  const { repair } = await poolStatus();
  console.log('repair before and after:', before, repair);
  expect([repair.crossZoneBytes, repair.inZoneBytes > before.inZoneBytes]).toEqual([before.crossZoneBytes, true]);
  await inController('unilrc delete lasting');
  await repairAfter('10m');
  await bringBack(worker(5));
});

test('a zone is lost, I/O goes on, and the pool heals when it returns', async () => {
  await docker('kill', worker(8), worker(9));
  await writer.goesOn();
  await soon(poolStatus).toMatchObject({ health: 'Degraded', survives: { zones: 0 }, down: [{}, {}] });
  await writer.goesOn();
  await bringBack(worker(8), worker(9));
});

test("the pod's own node dies, and the pod starts elsewhere with every committed row", async () => {
  const dead = writer;
  await docker('kill', dead.node);
  const committed = await dead.committed();
  // Kubernetes would evict it by itself, after five minutes.
  await kubectl(`cordon ${dead.node}`);
  await kubectl(`delete pod ${dead.name} --force`);
  await replacementOf(dead);
  expect([writer.node === dead.node, committed > 0]).toEqual([false, true]);
  expect((await writer.foundAtStart()) - committed).toBeOneOf([0, 1]);
  await kubectl(`uncordon ${dead.node}`);
  await bringBack(dead.node);
});

// The scenarios from here on take twice as long as those above, and CI has no time for them.
const slow = { skip: Boolean(process.env.SHORTER_KIND) };

test('with no person, the pod of a dead node starts elsewhere', slow, async () => {
  const dead = writer;
  await helm(`upgrade unilrc charts/unilrc ${OURS} --set failover.deadNodes=true`);
  await kubectl(`rollout status deployment/unilrc-controller ${OURS} --timeout=4m`);
  await docker('kill', dead.node);
  const committed = await dead.committed();
  await replacementOf(dead);
  expect([writer.node === dead.node, committed > 0]).toEqual([false, true]);
  expect((await writer.foundAtStart()) - committed).toBeOneOf([0, 1]);
  expect(await eventsOf(dead.name)).toContain('NodeDead');
  const readyAtMs = async (what) =>
    Date.parse((await get(what)).status.conditions.find(({ type }) => type === 'Ready').lastTransitionTime);
  const tookMs = (await readyAtMs(`pod ${writer.name}`)) - (await readyAtMs(`node ${dead.node}`));
  console.log(`The pod was running ${tookMs / 1000} s after its node went NotReady`);
  await bringBack(dead.node);
});

test('with no person, a pod whose holder is killed starts again with every committed row', slow, async () => {
  const [broken, committed] = [writer, await writer.committed()];
  await docker(`exec ${broken.node} sh -c`, 'crictl stop --timeout 0 $(crictl ps --quiet --name holder)');
  await replacementOf(broken);
  expect(await writer.foundAtStart()).toBeGreaterThanOrEqual(committed);
  expect(await eventsOf(broken.name)).toContain('DeviceLost');
});

test(
  'the agents, the controller and the volume engine are restarted, and the chart is upgraded, without one I/O error',
  slow,
  async () => {
    const certificate = async () => (await get(`secret unilrc-tls ${OURS}`)).data['ca.crt'];
    const [old, [holder]] = [await certificate(), await holderOf(writer.node)];
    await kubectl(`delete secret unilrc-ca ${OURS}`);
    await soon(certificate).not.toBe(old);
    await writer.goesOn();
    for (const part of ['engine', 'csi-node', 'controller', 'agent']) {
      const where = part === 'agent' || part === 'controller' ? [] : [`--field-selector=spec.nodeName=${writer.node}`];
      await kubectl(`delete pods ${OURS} -l app.kubernetes.io/component=${part}`, ...where);
      await writer.goesOn();
    }

    await expect(helm(`upgrade unilrc charts/unilrc ${OURS} --set engine.stateDir=/other`)).rejects.toThrow(
      /mounted volumes depend/,
    );
    const chart = join(scratch(), 'unilrc');
    cpSync('charts/unilrc', chart, { recursive: true });
    const crds = join(chart, 'templates/crds.yaml');
    writeFileSync(crds, readFileSync(crds, 'utf8').replace('name: Survives-Zones', 'name: Upgraded'));
    for (const node of (await succeed('kind', ['get', 'nodes'])).trim().split('\n'))
      await docker(
        `exec ${node} sh -c`,
        `name=$(ctr -n k8s.io images ls -q | grep ${IMAGE}); ctr -n k8s.io images tag $name $name-next`,
      );
    await helm(`upgrade unilrc ${chart} ${OURS} --wait --timeout 10m --set image.tag=${IMAGE.split(':')[1]}-next`);
    expect(await kubectl('get erasurepools')).toContain('UPGRADED');
    const images = async () =>
      (await get(`pods ${OURS}`)).items.filter(({ spec }) => spec.containers[0].image === IMAGE);
    await soon(async () => (await images()).map(({ metadata }) => metadata.uid)).toEqual([holder.metadata.uid]);
    await expect(kubectl('delete erasurepool main --wait=false')).rejects.toThrow(/still holds/);
    await whole();
  },
);

// The zones take turns, so that a drain that is let through too soon costs data. The writer's nodes go last.
const DRAINED = (process.env.FEWER_DRAINS ? [6, 8, 3, 1, 2] : [6, 8, 3, 7, 9, 4, 5, 1, 2]).map(worker);

test(
  `${DRAINED.length} of 9 storage nodes are drained and replaced by empty ones, as fast as the drains allow`,
  slow,
  async () => {
    const nodes = async () => (await get('erasureplacement main')).spec.nodes;
    const disks = async () =>
      (await nodes()).filter(({ name }) => DRAINED.includes(name)).flatMap((node) => node.disks);
    const [before, committed] = [await disks(), await writer.committed()];
    expect(before).not.toEqual([]);
    let printed = '';
    for (const node of DRAINED) {
      const startMs = Date.now();
      const { code, stderr } = await launch('kubectl', [
        'drain',
        node,
        '--ignore-daemonsets',
        '--delete-emptydir-data',
        '--timeout=6m',
      ]).done;
      expect(code, stderr).toBe(0);
      printed += stderr;
      console.log(`${node} was drained in ${Math.round((Date.now() - startMs) / 1000)} s`);
      await docker(
        `exec ${node} sh -c`,
        'systemctl stop kubelet; crictl stop --timeout 0 $(crictl ps --quiet); rm -rf /var/lib/unilrc',
      );
      await docker('restart --time 0', node);
      await kubectl(`uncordon ${node}`);
    }
    expect(printed).toMatch(/cannot go yet: pool main needs it while unilrc-worker\d? is (out of reach|being rebuilt)/);
    await soon(async () => (await disks()).filter((id) => before.includes(id))).toEqual([]);
    await whole();
    writer = await writerIn((await running('writer'))[0].metadata.name);
    expect(await writer.foundAtStart()).toBeGreaterThanOrEqual(committed);
    expect(await kubectl(`exec deployment/unilrc-controller ${OURS} -- unilrc scrub --wait`)).toMatch(
      /found no damage/,
    );
    expect(await ok(['status'])).toMatch(/Healthy[^]*zone-1 +5 of 5 up/);
    await soon(async () =>
      (await get(`poddisruptionbudgets ${OURS}`)).items.map(({ status }) => [
        status.currentHealthy,
        status.disruptionsAllowed,
      ]),
    ).toEqual(Array(9).fill([1, 0]));
  },
  1_500_000,
);

test('the API server is down for a minute, and I/O goes on', slow, async () => {
  await docker('pause', CONTROL_PLANE);
  try {
    const endMs = Date.now() + 60_000;
    await writer.goesOn();
    await docker(`exec ${writer.node} sh -c`, 'crictl stop --timeout 0 $(crictl ps --quiet --name engine)');
    while (Date.now() < endMs) await writer.goesOn();
  } finally {
    await docker('unpause', CONTROL_PLANE);
  }
  // Every client of the API server comes back at once, and for a while it may not even finish a handshake.
  await soon(() => kubectl('get --raw /readyz')).toBe('ok');
  await soon(() => kubectl('wait --for=condition=Ready nodes --all')).toContain('condition met');
  await soon(() => kubectl(`wait --for=condition=Available deployment --all ${OURS}`)).toContain('condition met');
  await whole();
});

test('the chart is uninstalled and installed again, and the data is there', slow, async () => {
  const { id } = await poolStatus();
  await helm(`uninstall unilrc ${OURS} --wait --timeout 2m`);
  await soon(async () =>
    (await get(`pods ${OURS}`)).items.map(({ spec }) => [spec.containers[0].name, spec.nodeName]),
  ).toEqual([['holder', writer.node]]);
  await helm(`install unilrc charts/unilrc ${OURS} --wait --timeout 6m`);
  await writer.goesOn();
  expect((await poolStatus()).id).toBe(id);

  const committed = await writer.committed();
  const [lingering] = (await holderOf(writer.node)).filter(({ metadata }) => metadata.deletionTimestamp);
  await kubectl('scale deployment writer --replicas=0');
  await kubectl(`wait --for=delete pod/${lingering.metadata.name} ${OURS} --timeout=2m`);
  await apply(pod('last', worker(6), podSpec('rows')));
  writer = await writerIn('last');
  expect(await writer.foundAtStart()).toBeGreaterThanOrEqual(committed);
});
