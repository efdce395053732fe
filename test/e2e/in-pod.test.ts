// The roles as the image runs them: from build/stage alone, with a service account and no kubeconfig.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { apiServer } from '../support/api-server.js';
import { launch, ROOT, succeed } from '../support/cli.js';
import { freePort } from '../support/free-port.js';
import { cleanups, eventually, scratch } from '../support/scratch.js';

const cleanup = cleanups();
let root;

beforeAll(async () => {
  root = scratch(cleanup.add);
  // Outside the checkout, a package that the image lacks cannot be found in a parent directory.
  cpSync(join(ROOT, 'build/stage'), join(root, 'image'), { recursive: true });
  const request = 'req -x509 -newkey rsa:2048 -nodes -subj /CN=api -addext subjectAltName=IP:127.0.0.1';
  await succeed('openssl', `${request} -keyout key -out ca.crt`.split(' '), { cwd: root });
  writeFileSync(join(root, 'token'), 'of-the-pod');
});
afterAll(cleanup.run);

async function inPod(args) {
  const tls = { cert: readFileSync(join(root, 'ca.crt')), key: readFileSync(join(root, 'key')) };
  const { port, requests } = await apiServer(() => undefined, tls);
  const account = '/var/run/secrets/kubernetes.io/serviceaccount';
  const script = `mount -t tmpfs pod /var/run && mkdir -p ${account} && cp ca.crt token ${account} && exec "$@"`;
  const cluster = { KUBERNETES_SERVICE_HOST: '127.0.0.1', KUBERNETES_SERVICE_PORT: String(port) };
  // NODE_DEBUG makes Node.js name each module that it loads.
  const env = { PATH: process.env.PATH, HOME: root, NODE_NAME: 'a', NODE_DEBUG: 'esm', ...cluster };
  const command = [process.execPath, 'image/dist/cli/main.js', ...args];
  const child = launch('unshare', ['--mount', 'sh', '-c', script, 'sh', ...command], { cwd: root, env });
  onTestFinished(() => (child.kill('SIGKILL'), child.done));
  return { child, requests, hasLibrary: () => child.text().includes('node_modules/@kubernetes/client-node') };
}

test.each([
  ['controller', true],
  ['agent --disk . --state-dir agent', false],
  ['engine --run-dir run --state-dir engine', false],
  ['list', true],
])('%s uses the service account; whether it loads the Kubernetes client is %s', async (line, loadsLibrary) => {
  const { requests, hasLibrary } = await inPod(line.split(' '));
  await eventually(() => requests[0]?.headers.authorization).toBe('Bearer of-the-pod');
  expect(hasLibrary()).toBe(loadsLibrary);
});

test.each(['controller', 'engine --run-dir run --state-dir engine'])('%s exports unexpected faults', async (line) => {
  const port = await freePort();
  await inPod([...line.split(' '), `--health-port=${port}`]);
  const scrape = async () => (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
  await eventually(scrape).toContain('# TYPE unilrc_unexpected_faults_total counter');
});

test('--log-level drops the lines below it', async () => {
  const outputAt = async (level) => {
    const { child, requests } = await inPod(['agent', '--disk=.', '--state-dir=agent', `--log-level=${level}`]);
    await eventually(() => requests.length).toBeGreaterThan(0);
    return child.text();
  };
  expect(await outputAt('info')).toContain('"level":"info"');
  expect(await outputAt('warn')).not.toContain('"level":"info"');
});

test('a command for a local pool does not load the Kubernetes client', async () => {
  const { child, hasLibrary } = await inPod(['list', '--local', 'nowhere']);
  expect((await child.done).stderr).toMatch(/^unilrc: .*nowhere/m);
  expect(hasLibrary()).toBe(false);
});
