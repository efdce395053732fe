// The kind cluster that with-kind.sh made, and pods that write to it.
import { readFileSync } from 'node:fs';
import { expect, vi } from 'vitest';
import { succeed } from '../../support/cli.js';
import { eventually } from '../../support/scratch.js';

export const IMAGE = `unilrc:${JSON.parse(readFileSync('package.json', 'utf8')).version}`;
export const OURS = '--namespace unilrc-system';
export const CONTROL_PLANE = 'unilrc-control-plane';
export const worker = (number) => `unilrc-worker${number === 1 ? '' : number}`;

const command =
  (program) =>
  (words, ...more) =>
    succeed(program, [...words.split(' '), ...more]);

/** Ten nodes on few cores can keep the API server from a handshake. Nothing has been asked of it by then. */
const persistent =
  (call) =>
  async (...args) => {
    for (let left = 6; ; left--) {
      try {
        return await call(...args);
      } catch (error) {
        if (left === 0 || !error.message.includes('Unable to connect to the server: net/http: TLS handshake'))
          throw error;
      }
    }
  };
export const kubectl = persistent(command('kubectl'));
export const [helm, docker] = ['helm', 'docker'].map(command);
export const get = async (what) => JSON.parse(await kubectl(`get ${what} -o json`));
export const apply = (...items) =>
  succeed('kubectl', ['apply', '-f', '-'], { input: JSON.stringify({ apiVersion: 'v1', kind: 'List', items }) });
export const patch = (what, change) => kubectl(`patch ${what} --type=merge -p`, JSON.stringify(change));
export const soon = (read) => expect.poll(read, { timeout: 240_000, interval: 1500 });

export const podsOf = async (part) => (await get(`pods ${OURS} -l app.kubernetes.io/component=${part}`)).items;
export const poolStatus = async () => (await get('erasurepool main')).status;
export const eventsOf = (name) => kubectl(`get events --field-selector involvedObject.name=${name}`);

export const whole = () => soon(poolStatus).toMatchObject({ health: 'Healthy', down: [], survives: { zones: 1 } });

export function claim(name, spec = {}) {
  const usual = {
    storageClassName: 'unilrc-main',
    accessModes: ['ReadWriteOnce'],
    resources: { requests: { storage: '1Gi' } },
  };
  return { apiVersion: 'v1', kind: 'PersistentVolumeClaim', metadata: { name }, spec: { ...usual, ...spec } };
}

export function podSpec(claimName, container = {}) {
  const script = [
    'node',
    '--no-warnings',
    '--input-type=module',
    '-e',
    readFileSync('test/e2e/kind/writer.js', 'utf8'),
  ];
  return {
    terminationGracePeriodSeconds: 0,
    securityContext: { fsGroup: 65532 },
    containers: [
      {
        name: 'writer',
        image: IMAGE,
        command: script,
        volumeMounts: [{ name: 'data', mountPath: '/data' }],
        ...container,
      },
    ],
    volumes: [{ name: 'data', persistentVolumeClaim: { claimName } }],
  };
}

export const pod = (name, nodeName, spec) => ({
  apiVersion: 'v1',
  kind: 'Pod',
  metadata: { name },
  spec: { ...spec, nodeName, restartPolicy: 'Never', terminationGracePeriodSeconds: 1 },
});

export const numbersAfter = (word, log) =>
  [...log.matchAll(new RegExp(`${word} (\\d+)`, 'g'))].map(([, number]) => Number(number));

/** A pod that runs writer.js. Its log is read from its node's disk, so that neither needs the API server. */
export async function writerIn(name) {
  await kubectl(`wait --for=condition=Ready pod/${name} --timeout=4m`);
  const { metadata, spec } = await get(`pod ${name}`);
  const logs = `${spec.nodeName}:/var/log/pods/default_${name}_${metadata.uid}`;
  const log = () => docker(`cp ${logs} -`);
  const last = async (word) => numbersAfter(word, await log()).at(-1) ?? 0;
  return {
    name,
    node: spec.nodeName,
    committed: () => last('committed'),
    foundAtStart: async () => (await eventually(log).toContain('verified'), numbersAfter('verified', await log())[0]),
    /** It commits and verifies more rows, and has never failed. */
    async goesOn() {
      const before = await last('committed');
      const advanced = async () => expect(await last('verified')).toBeGreaterThan(before + 1);
      await vi.waitFor(advanced, { timeout: 120_000, interval: 1500 });
      expect(await log()).not.toMatch(/ stderr |\/1\.log/);
    },
  };
}
