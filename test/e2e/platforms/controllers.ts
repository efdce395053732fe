// The platforms' own controllers, as processes beside the cluster.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { cpSync, mkdirSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect } from 'vitest';
import { launch, succeed } from '../../support/cli.js';
import { freePort } from '../../support/free-port.js';
import { scratch } from '../../support/scratch.js';
import { apply, get, helm, kubectl, OURS, patch, soon } from '../kind/cluster.js';

const logs = new Map();

/** For a test that has failed. */
export const lastLogs = () => [...logs].map(([name, child]) => `== ${name}\n${child.text().slice(-2500)}`).join('\n');

function run(finally_, program, args, env = {}) {
  const child = launch(program, args, { env: { ...process.env, ...env } });
  logs.set(env.ARGOCD_BINARY_NAME ?? program, child);
  finally_(() => (child.kill('SIGKILL'), child.done));
}

async function installTypes(module, ...paths) {
  for (const path of paths) await kubectl('apply --server-side -f', join(process.env[`MODULE_${module}`], path));
  await kubectl('wait --for=condition=Established crd --all');
}

/** Returns what syncs the chart with some values, as Argo CD does by default, and resolves with the application's status. */
export async function startArgo(finally_) {
  const home = scratch(finally_);
  const repository = join(home, 'chart.git');
  cpSync('charts/unilrc', join(repository, 'unilrc'), { recursive: true });
  const git = 'git init -q; git add .; git -c user.name=test -c user.email=test@localhost commit -qm chart';
  await succeed('sh', ['-ec', git], { cwd: repository });
  await installTypes('argocd', ...['application', 'appproject'].map((kind) => `manifests/crds/${kind}-crd.yaml`));
  await kubectl('create namespace argocd');
  const own = (apiVersion, kind, name, more) => {
    const labels = { 'app.kubernetes.io/part-of': 'argocd' };
    return { apiVersion, kind, metadata: { name, namespace: 'argocd', labels }, ...more };
  };
  const anything = {
    sourceRepos: ['*'],
    destinations: [{ server: '*', namespace: '*' }],
    clusterResourceWhitelist: [{ group: '*', kind: '*' }],
  };
  await apply(
    own('v1', 'ConfigMap', 'argocd-cm'),
    own('v1', 'Secret', 'argocd-secret', { stringData: { 'server.secretkey': 'test' } }),
    own('argoproj.io/v1alpha1', 'AppProject', 'default', { spec: anything }),
  );
  const [redis, repos] = [await freePort(), await freePort()];
  run(finally_, 'redis-server', ['--bind', '127.0.0.1', '--port', String(redis), '--save', '']);
  const env = { ARGOCD_FAKE_IN_CLUSTER: 'true', ARGOCD_GPG_ENABLED: 'false', TMPDIR: home };
  for (const name of ['PLUGINSOCKFILEPATH', 'TLS_DATA_PATH', 'SSH_DATA_PATH'])
    mkdirSync((env[`ARGOCD_${name}`] = join(home, name)));
  const part = async (name, ...args) =>
    run(finally_, 'argocd', [`--redis=127.0.0.1:${redis}`, `--metrics-port=${await freePort()}`, ...args], {
      ...env,
      ARGOCD_BINARY_NAME: `argocd-${name}`,
    });
  await part('repo-server', '--address=127.0.0.1', `--port=${repos}`);
  await part('application-controller', `--repo-server=127.0.0.1:${repos}`, '--namespace=argocd');

  const application = () => get('application unilrc -n argocd');
  const status = async () => (await application()).status;
  async function sync(valuesObject) {
    const source = { repoURL: `file://${repository}`, path: 'unilrc', targetRevision: 'HEAD', helm: { valuesObject } };
    const destination = { server: 'https://kubernetes.default.svc', namespace: 'unilrc-system' };
    const operation = { sync: { prune: true, syncOptions: ['CreateNamespace=true'] } };
    await apply(
      own('argoproj.io/v1alpha1', 'Application', 'unilrc', {
        spec: { project: 'default', source, destination },
        operation,
      }),
    );
    await soon(async () => (await application()).operation).toBeUndefined();
    return (await status()).operationState;
  }
  return { sync, status };
}

/** Returns what applies `helm template` with some flags. This process serves the artifact, as source-controller would. */
export async function startFlux(finally_) {
  await installTypes('kustomize', 'config/crd/bases');
  await installTypes('source', 'config/crd/bases');
  let archive;
  const server = createServer((_, response) => response.end(archive)).listen(0, '127.0.0.1');
  await once(server, 'listening');
  finally_(() => void server.close());
  const addresses = [`--metrics-addr=127.0.0.1:${await freePort()}`, `--health-addr=127.0.0.1:${await freePort()}`];
  run(finally_, 'kustomize-controller', addresses);
  const source = { kind: 'GitRepository', name: 'unilrc' };
  const metadata = { name: 'unilrc' };
  const [url, interval] = [`http://127.0.0.1:${server.address().port}/unilrc.tgz`, '1h'];
  await apply(
    { apiVersion: 'source.toolkit.fluxcd.io/v1', kind: source.kind, metadata, spec: { url, interval } },
    {
      apiVersion: 'kustomize.toolkit.fluxcd.io/v1',
      kind: 'Kustomization',
      metadata,
      spec: { sourceRef: source, interval, retryInterval: '10s', prune: true, wait: true, timeout: '3m' },
    },
  );
  return async (...flags) => {
    const input = await helm(`template unilrc charts/unilrc ${OURS}`, ...flags);
    const packing = launch('sh', ['-ec', 'cat >all.yaml; tar -cz all.yaml'], { cwd: scratch(finally_), input });
    archive = (await packing.done).bytes;
    const digest = `sha256:${createHash('sha256').update(archive).digest('hex')}`;
    const artifact = { url, digest, revision: digest, path: 'unilrc.tgz', lastUpdateTime: new Date().toISOString() };
    await patch('gitrepository unilrc --subresource=status', { status: { artifact } });
    await soon(async () => (await get('kustomization unilrc')).status).toMatchObject({ lastAppliedRevision: digest });
    expect((await get('kustomization unilrc')).status.conditions).toContainEqual(
      expect.objectContaining({ type: 'Ready', status: 'True' }),
    );
  };
}

/** Karpenter with its kwok provider. Returns what has it drain and remove one of the cluster's real nodes. */
export async function startKarpenter(finally_) {
  await installTypes('karpenter', 'pkg/apis/crds', 'kwok/apis/crds');
  const ports = [`--metrics-port=${await freePort()}`, `--health-probe-port=${await freePort()}`];
  run(finally_, 'karpenter', ['--disable-leader-election', ...ports], { SYSTEM_NAMESPACE: 'kube-system' });
  return async (node) => {
    const labels = { 'karpenter.kwok.sh/kwoknodeclass': 'default' };
    await patch(`node ${node}`, { metadata: { labels, finalizers: ['karpenter.sh/termination'] } });
    await kubectl(`delete node ${node} --wait=false`);
  };
}
