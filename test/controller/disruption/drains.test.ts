import { expect, test } from 'vitest';
import { evacuateNode } from '../../../src/admin/evacuation.js';
import { admit } from '../../../src/controller/admission/admission.js';
import { guardBudget } from '../../../src/controller/disruption/guard-resources.js';
import { Budget, Lease, Node, Pod, PodTemplate } from '../../../src/crds/core.js';
import { annotated } from '../../../src/crds/kind.js';
import { update } from '../../../src/crds/store.js';
import { range } from '../../../src/system/collections.js';
import { expectSameBytes } from '../../support/scratch.js';
import { Kubelets } from '../../support/simulated-kubelets.js';
import { bytesAt, commit, simulate } from '../../support/simulated-pool.js';

const guarded = (options, scenario) =>
  simulate({ repair: { after: '1h', bandwidthPerNode: '64Ki' }, ...options }, async (pool) => {
    const content = pool.random.bytes(1 << 20);
    await pool.put('file', content);
    await scenario(pool, await Kubelets.install(pool));
    expectSameBytes(await pool.get('file'), content);
  });

const denialOf = async (pool, node) =>
  (await admit(pool.store, { kind: { kind: 'Eviction' }, operation: 'CREATE', name: `unilrc-guard-${node}` })).denial;

async function replace(pool, kubelets, node, awayMs) {
  await kubelets.drain(node);
  pool.cutPower(node);
  await pool.sleep(awayMs);
  await pool.wipe(node);
  await kubelets.cordon(node, false);
}

test.each([
  [
    'in turn',
    async (nodes, one) => {
      for (const node of nodes) await one(node);
    },
  ],
  ['all at once', (nodes, one) => Promise.all(nodes.map(one))],
])('every node is replaced by an empty one, %s, as fast as the drains allow, and nothing is lost', (_, schedule) =>
  guarded({ sizes: [2, 2, 2] }, async (pool, kubelets) => {
    let engine = await pool.open('v');
    let [pages, isDone] = [0, false];
    const writing = (async () => {
      for (; !isDone; await pool.sleep(3000)) await commit(engine, pages, 1 + pages++);
    })();
    const nodes = pool.nodes.map(({ name }) => name);
    await schedule(pool.random.sample(nodes, nodes.length), (node) =>
      replace(pool, kubelets, node, pool.random.below(8000)),
    );
    isDone = true;
    await writing;
    await pool.healed();
    engine.process.kill();
    engine = await pool.open('v', 'b');
    expect(await bytesAt(engine, pages)).toEqual(range(pages).map((page) => (1 + page) % 256));
  }),
);

test('a whole zone may go, the next node is held and told why, and it goes once the pool is whole', () =>
  guarded({ sizes: [4, 4, 4] }, async (pool, kubelets) => {
    expect(await kubelets.evict('z0-n0')).toBe(false);
    await Promise.all(pool.zone('z0').map((node) => kubelets.drain(node, 10_000)));
    await kubelets.cordon('z1-n0');
    await pool.sleep(60_000);
    expect(await denialOf(pool, 'z1-n0')).toMatch(
      /z1-n0 cannot go yet: pool main needs it while z0-n0, .* are drained/,
    );
    pool.cutPower(...pool.zone('z0'));
    await pool.wipe(...pool.zone('z0'));
    for (const node of pool.zone('z0')) await kubelets.cordon(node, false);
    await pool.until(async () => /being rebuilt/.test(await denialOf(pool, 'z1-n0')));
    expect((await pool.poolStatus()).drains).toMatchObject([{ node: 'z1-n0', phase: 'Held' }]);
    await kubelets.drain('z1-n0');
    expect(await pool.inspect()).toMatchObject({ missingBlocks: 0, unreachable: [] });
  }));

test('a guard that was opened closes when another zone fails, and a new controller opens none in haste', () =>
  guarded({}, async (pool, kubelets) => {
    await kubelets.cordon('z0-n0');
    await pool.until(async () => !(await denialOf(pool, 'z0-n0')));
    pool.cutPower('z1-n0');
    await pool.until(() => denialOf(pool, 'z0-n0'), 10_000);
    pool.lead();
    for (const endMs = pool.nowMs + 60_000; pool.nowMs < endMs; await pool.sleep(100))
      expect(await kubelets.evict('z0-n0')).toBe(false);
    await kubelets.cordon('z0-n0', false);
    // Nothing more is lost by letting the dead node itself go.
    await kubelets.drain('z1-n0', 30_000);
  }));

const taint = (pool, node, key) =>
  update(pool.store, Node, node, (last) => ({ ...last, spec: { taints: [{ key, effect: 'NoSchedule' }] } }));
const holdsBlocks = (pool, node) => pool.blocksOn(node).length > 0;

test('the blocks of a Node that is deleted are rebuilt without waiting for repair.after', () =>
  guarded({ sizes: [5, 4, 4] }, async (pool) => {
    pool.cutPower('z0-n0');
    await pool.sleep(600_000);
    expect((await pool.poolStatus()).health).toBe('Degraded');
    await pool.store.remove(Node, await pool.store.get(Node, 'z0-n0'));
    await pool.until(async () => (await pool.poolStatus()).health === 'Healthy', 60_000);
  }));

test.each(['karpenter.sh/disrupted', 'ToBeDeletedByClusterAutoscaler', 'unilrc.dev/leaving'])(
  'a node with the taint %s is held until its blocks have moved, and is used again if that is taken back',
  (key) =>
    guarded({ sizes: [5, 4, 4] }, async (pool, kubelets) => {
      expect(holdsBlocks(pool, 'z0-n0')).toBe(true);
      await taint(pool, 'z0-n0', key);
      await pool.until(() => kubelets.evict('z0-n0'));
      expect([holdsBlocks(pool, 'z0-n0'), (await pool.inspect()).missingBlocks]).toEqual([false, 0]);
      await kubelets.cordon('z0-n0', false);
      await pool.until(() => holdsBlocks(pool, 'z0-n0'));
    }),
);

test('one whose blocks have nowhere to go is let go as in any drain', () =>
  guarded({ sizes: [4, 4, 4] }, async (pool, kubelets) => {
    await taint(pool, 'z0-n0', 'karpenter.sh/disrupted');
    await pool.until(() => kubelets.evict('z0-n0'), 30_000);
    expect((await pool.poolStatus()).evacuations).toMatchObject([{ node: 'z0-n0', phase: 'Refused' }]);
  }));

test('guards of an earlier template are made anew one at a time, and not while the pool lacks a node', () =>
  guarded({}, async (pool) => {
    const tolerations = [{ operator: 'Exists', effect: 'NoExecute' }];
    const guards = async () => (await pool.store.list(Pod)).filter(({ metadata }) => metadata.name.includes('guard'));
    const renewed = async () =>
      (await guards()).filter(({ spec }) => spec.tolerations).map(({ spec }) => spec.nodeName);
    pool.cutPower('z0-n0');
    await pool.sleep(60_000);
    await update(pool.store, PodTemplate, 'unilrc-guard', (last) => {
      const next = structuredClone(last);
      next.template.spec.tolerations = tolerations;
      return next;
    });
    await pool.sleep(60_000);
    expect((await renewed()).filter((node) => node !== 'z0-n0')).toEqual([]);
    await pool.boot('z0-n0');
    for (const endMs = pool.nowMs + 120_000; pool.nowMs < endMs; await pool.sleep(100))
      expect((await guards()).filter(({ status }) => status).length).toBeGreaterThanOrEqual(5);
    expect(await renewed()).toHaveLength(6);
  }));

test('where the webhook holds drains, no budget ever closes, and the same drains are refused', () =>
  guarded({}, async (pool, kubelets) => {
    await update(pool.store, PodTemplate, 'unilrc-guard', (last) => annotated(last, 'unilrc.dev/held-by', 'webhook'));
    await pool.sleep(5000);
    expect(await denialOf(pool, 'z0-n0')).toMatch(/only once it is cordoned/);
    await kubelets.cordon('z0-n0');
    await pool.until(async () => !(await denialOf(pool, 'z0-n0')));
    await kubelets.evict('z0-n0');
    await kubelets.cordon('z1-n0');
    await pool.sleep(60_000);
    expect(await denialOf(pool, 'z1-n0')).toMatch(/needs it while z0-n0 is drained/);
    expect((await pool.store.list(Budget)).map(({ spec }) => spec.minAvailable)).toEqual(Array(6).fill(0));
  }));

test('no guard outlives its reason', () =>
  guarded({ sizes: [6, 4, 4] }, async (pool, kubelets) => {
    await pool.add('z3-spare', 'z3');
    await pool.sleep(10_000);
    const holders = pool.nodes.map(({ name }) => name).slice(0, -1);
    expect(await kubelets.guarded()).toEqual(holders);
    await evacuateNode(pool.user, 'z0-n0');
    await pool.store.remove(Node, await pool.store.get(Node, 'z0-n1'));
    await pool.sleep(3000);
    expect(await kubelets.guarded()).toEqual(holders.slice(2));
    await pool.store.remove(PodTemplate, await pool.store.get(PodTemplate, 'unilrc-guard'));
    await pool.sleep(3000);
    expect(await kubelets.guarded()).toEqual([]);
    expect((await pool.store.list(Pod)).filter(({ metadata }) => metadata.name.includes('guard'))).toEqual([]);
  }));

test('agents are replaced one at a time, and not while the pool lacks a node', () =>
  guarded({}, async (pool, kubelets) => {
    await kubelets.drain('z2-n0');
    await kubelets.upgrade();
    await pool.sleep(120_000);
    expect((await kubelets.outdated()).map(({ spec }) => spec.nodeName).sort()).toEqual([
      ...pool.zone('z0'),
      ...pool.zone('z1'),
    ]);
    expect((await pool.poolStatus()).drains.at(-1).message).toMatch(/waits for an upgrade: .*z2-n0 is drained/);
    await kubelets.cordon('z2-n0', false);
    await pool.until(async () => {
      expect([...pool.agents.values()].filter(({ alive }) => !alive).length).toBeLessThan(2);
      return (await kubelets.outdated()).length === 0;
    });
  }));

test('a held node whose guard has failed is not taken for drained', () =>
  guarded({}, async (pool, kubelets) => {
    await kubelets.drain('z0-n0');
    await kubelets.cordon('z1-n0');
    await pool.sleep(3000);
    await pool.store.replace(Pod, {
      ...(await pool.store.get(Pod, 'unilrc-guard-z1-n0')),
      status: { phase: 'Failed' },
    });
    await pool.sleep(60_000);
    expect(await kubelets.evict('z1-n0')).toBe(false);
    await kubelets.cordon('z0-n0', false);
    await kubelets.drain('z1-n0');
  }));

test('two nodes of a zone that both have bad disks do not hold each other', () =>
  guarded({}, async (pool, kubelets) => {
    for (const node of pool.zone('z0')) pool.disk(node).failing = /write|rename|remove|makeDirectory/;
    await pool.until(async () => (await pool.inspect()).ailing.size === 2);
    await Promise.all(pool.zone('z0').map((node) => kubelets.drain(node, 30_000)));
  }));

/** Holds up the process's writes that `matches` picks, until the returned gate is opened. */
function holdUp({ store }, verbs, matches) {
  const gate = { waiting: 0 };
  const opened = new Promise((resolve) => (gate.open = resolve));
  for (const verb of verbs) {
    const real = store[verb];
    store[verb] = async (kind, resource) => {
      if (matches(kind, resource)) {
        gate.waiting++;
        await opened;
      }
      return real(kind, resource);
    };
  }
  return gate;
}

const opensBudget = (kind, { spec }) => kind === Budget && spec.minAvailable === 0;

/** The nodes whose guards would let an eviction through. */
const letGo = async (pool) =>
  (await pool.store.list(Budget))
    .filter(({ spec }) => spec.minAvailable === 0)
    .map(({ metadata }) => metadata.name.replace('unilrc-guard-', ''));

test.each([
  ['before its first write', (kind, resource) => kind === Lease || opensBudget(kind, resource)],
  ['before it writes the budget', opensBudget],
])('a leader that stalls %s cannot open a guard after another leader has let another zone go', (_, stallsAt) =>
  guarded({}, async (pool, kubelets) => {
    const second = pool.startController('second');
    await pool.sleep(20_000);
    const gate = holdUp(pool.controller, ['create', 'replace'], stallsAt);
    pool.store.isStale = (process, kind) => process === second && kind === Node;
    await kubelets.cordon('z1-n0');
    await pool.until(() => gate.waiting);
    await kubelets.cordon('z0-n0');
    pool.store.isStale = undefined;
    while (!(await kubelets.evict('z0-n0'))) await pool.sleep(5);
    gate.open();
    for (const endMs = pool.nowMs + 3000; pool.nowMs < endMs; await pool.sleep(5))
      expect(await letGo(pool)).not.toContain('z1-n0');
  }),
);

test('a leader that stalls as it restarts an agent cannot do so after its successor has let another zone go', () =>
  guarded({}, async (pool, kubelets) => {
    const gate = holdUp(pool.controller, ['remove'], (kind) => kind === Pod);
    await kubelets.upgrade();
    await pool.until(() => gate.waiting);
    await kubelets.cordon('z1-n0');
    pool.startController('second');
    await pool.until(() => kubelets.evict('z1-n0'));
    gate.open();
    for (const endMs = pool.nowMs + 3000; pool.nowMs < endMs; await pool.sleep(100))
      expect(pool.agents.get('z0-n0').alive).toBe(true);
  }));

test('an eviction that slips in as another leader closes a guard is seen before the next zone is let go', () =>
  guarded({}, async (pool, kubelets) => {
    await kubelets.cordon('z0-n0');
    await pool.until(async () => (await letGo(pool)).length > 0);
    await kubelets.cordon('z1-n0');
    await pool.sleep(3500);
    const template = await pool.store.get(PodTemplate, 'unilrc-guard');
    await pool.store.replace(
      Budget,
      guardBudget(template, 'z0-n0', 'its turn is over', await kubelets.budget('z0-n0')),
    );
    await pool.sleep(950);
    await pool.store.remove(Pod, await pool.store.get(Pod, 'unilrc-guard-z0-n0'));
    for (const endMs = pool.nowMs + 3000; pool.nowMs < endMs; await pool.sleep(5))
      expect(await letGo(pool)).not.toContain('z1-n0');
  }));
