// What managed clusters ask of the chart and the controller, and what the controller may do to others' pods.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { launch, succeed, unilrc } from '../../support/cli.js';
import { kubernetes } from '../../support/kubernetes.js';
import { nodeNames } from '../../support/pools.js';
import { cleanups, eventually } from '../../support/scratch.js';

const ENFORCE = 'pod-security.kubernetes.io/enforce';
const cleanup = cleanups();
let cluster;

beforeAll(async () => {
  cluster = await kubernetes(cleanup.add, { controllerFlags: ['--label-namespace', '--dead-node-after=1s'] });
  await cluster.kubectl(`label namespace unilrc-system ${ENFORCE}-`);
  cluster.controller();
});
afterAll(cleanup.run);

const create = (kind, metadata, more) =>
  cluster.kubectl('create -f -', JSON.stringify({ apiVersion: 'v1', kind, metadata, ...more }));

test('the controller gives its namespace the Pod Security level that it needs, and may label no other', async () => {
  await eventually(async () => (await cluster.get('namespace unilrc-system')).metadata.labels[ENFORCE]).toBe(
    'privileged',
  );
  const may = (name) =>
    launch('kubectl', ['--kubeconfig', join(cluster.root, 'controller'), 'label', 'namespace', name, 'a=b']).done;
  expect((await may('default')).stderr).toMatch(/forbidden/);
});

test("a dead node's pod is deleted with no kubelet, with an Event beside it, and the controller may delete no other", async () => {
  await cluster.addNodes(nodeNames([1, 1, 1]));
  await cluster.kubectl('create namespace shop');
  await cluster.kubectl('create serviceaccount default -n shop');
  const csi = { driver: 'csi.unilrc.dev', volumeHandle: 'v' };
  const spec = { capacity: { storage: '1Gi' }, accessModes: ['ReadWriteOnce'], csi };
  await create(
    'PersistentVolume',
    { name: 'pv' },
    { spec: { ...spec, claimRef: { namespace: 'shop', name: 'data' } } },
  );
  await cluster.kubectl('patch pv pv --subresource=status -p {"status":{"phase":"Bound"}}');
  const ownerReferences = [{ apiVersion: 'apps/v1', kind: 'StatefulSet', name: 'db', uid: 'db', controller: true }];
  const volumes = [{ name: 'data', persistentVolumeClaim: { claimName: 'data' } }];
  for (const [name, nodeName, own] of [
    ['db-0', 'z0-n0', { ownerReferences, volumes }],
    ['db-1', 'z1-n0', { ownerReferences, volumes }],
    ['bare', 'z0-n0', { volumes }],
    ['web', 'z0-n0', { ownerReferences }],
  ]) {
    const metadata = { name, namespace: 'shop', ownerReferences: own.ownerReferences };
    await create('Pod', metadata, {
      spec: { nodeName, volumes: own.volumes, containers: [{ name: 'a', image: 'a' }] },
    });
  }
  const status = JSON.stringify({ status: { conditions: [{ type: 'Ready', status: 'Unknown' }] } });
  await cluster.kubectl(`patch node z0-n0 --subresource=status -p ${status}`);
  await eventually(() => cluster.kubectl('get events -n shop')).toMatch(/NodeDead +pod\/db-0 +Node z0-n0 is dead/);
  expect(await cluster.kubectl('get pods -n shop -o name')).toBe('pod/bare\npod/db-1\npod/web\n');
  for (const name of ['bare', 'web']) {
    const args = [
      '--kubeconfig',
      join(cluster.root, 'controller'),
      'delete',
      'pod',
      name,
      '-n',
      'shop',
      '--wait=false',
    ];
    await expect(succeed('kubectl', args)).rejects.toThrow(/only pods that have a claim and a controller/);
  }
});

test.each([
  ['holder', 'privileged', 'yes'],
  ['csi-node', 'privileged', 'yes'],
  ['engine', 'privileged', 'yes'],
  ['agent', 'privileged', 'yes'],
  ['controller', 'privileged', 'no'],
  ['controller', 'nonroot-v2', 'yes'],
  ['csi-controller', 'nonroot-v2', 'yes'],
  ['guard', 'nonroot-v2', 'yes'],
])("may the %s use OpenShift's %s: %s", async (role, name, answer) => {
  const resource = {
    namespace: 'unilrc-system',
    group: 'security.openshift.io',
    resource: 'securitycontextconstraints',
  };
  const spec = {
    user: `system:serviceaccount:unilrc-system:unilrc-${role}`,
    resourceAttributes: { ...resource, name, verb: 'use' },
  };
  const review = JSON.stringify({ apiVersion: 'authorization.k8s.io/v1', kind: 'SubjectAccessReview', spec });
  expect(JSON.parse(await cluster.kubectl('create -o json -f -', review)).status.allowed).toBe(answer === 'yes');
});

test('the webhooks can be applied again after AKS has edited them, and hold guards with no controller if asked to', async () => {
  const flags = ['--namespace=unilrc-system', '--show-only=templates/webhook.yaml', '--set=guard.heldBy=webhook'];
  const webhooks = await succeed('helm', ['template', 'unilrc', 'charts/unilrc', ...flags]);
  const apply = () => cluster.kubectl('apply --server-side --field-manager=helm -f -', webhooks);
  await apply();
  const value = [{ key: 'control-plane', operator: 'DoesNotExist' }];
  const edits = [0, 1, 2, 3].map((index) => ({
    op: 'add',
    path: `/webhooks/${index}/namespaceSelector/matchExpressions`,
    value,
  }));
  const what = 'validatingwebhookconfiguration unilrc';
  await cluster.kubectl(`patch ${what} --field-manager=admissionsenforcer --type=json -p ${JSON.stringify(edits)}`);
  await apply();
  const evict = (namespace, name) =>
    cluster.kubectl(
      `create --raw /api/v1/namespaces/${namespace}/pods/${name}/eviction?dryRun=All -f -`,
      JSON.stringify({ apiVersion: 'policy/v1', kind: 'Eviction', metadata: { name, namespace } }),
    );
  await eventually(() => evict('unilrc-system', 'unilrc-guard-a').catch(String)).toMatch(/drains.unilrc.dev/);
  expect(await evict('shop', 'unilrc-guard-a').catch(String)).toMatch(/not found/);
});

test('the doctor skips what its user may not see and still writes a bundle, and names a namespace that refuses its pods', async () => {
  const doctor = async (...flags) =>
    JSON.parse((await unilrc(['doctor', '-o', 'json', ...flags], { env: cluster.env })).stdout);
  const bundle = join(cluster.root, 'bundle.json');
  const limited = await doctor('--kubeconfig', join(cluster.root, 'agent'), '--bundle', bundle);
  expect(limited.findings.filter(({ result }) => result === 'skipped').map(({ check }) => check)).toEqual([
    'zones',
    'pod security',
    'installation',
    'nodes',
  ]);
  expect(JSON.parse(readFileSync(bundle, 'utf8')).resources).toMatchObject({
    erasurepools: [],
    nodes: expect.stringContaining('forbidden'),
  });

  await cluster.kubectl('create serviceaccount default -n unilrc-system');
  const metadata = {
    name: 'meshed',
    namespace: 'unilrc-system',
    labels: { 'app.kubernetes.io/name': 'unilrc', 'app.kubernetes.io/component': 'controller' },
  };
  const own = { name: 'controller', image: 'a', args: ['--kept'], env: [{ name: 'A', value: 'hunter2' }] };
  const foreign = { name: 'agent', image: 'b', args: ['--token=hunter2'] };
  await create('Pod', metadata, {
    spec: { containers: [own, foreign], initContainers: [{ ...foreign, name: 'init' }] },
  });
  await cluster.kubectl(`label namespace unilrc-system --overwrite ${ENFORCE}=baseline`);
  const { ok, findings } = await doctor('--bundle', bundle);
  expect(ok).toBe(false);
  expect(findings).toContainEqual(
    expect.objectContaining({
      check: 'pod security',
      result: 'failed',
      remedy: expect.stringContaining('kubectl label'),
    }),
  );
  expect(findings).toContainEqual(
    expect.objectContaining({ check: 'probes', message: expect.stringContaining('violates PodSecurity') }),
  );
  expect(readFileSync(bundle, 'utf8')).toContain('--kept');
  expect(readFileSync(bundle, 'utf8')).not.toContain('hunter2');
});
