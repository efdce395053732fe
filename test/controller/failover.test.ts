// What the controller does, with no person, for the volumes and pods of a node that has died.
import { expect, test } from 'vitest';
import { createSnapshot } from '../../src/admin/snapshots.js';
import { DeadNodes } from '../../src/controller/failover/dead-nodes.js';
import { LostDevices } from '../../src/controller/failover/lost-devices.js';
import { Node, PersistentVolume, Workload } from '../../src/crds/core.js';
import { updateStatus, update } from '../../src/crds/store.js';
import { ErasureVolume } from '../../src/crds/volume.js';
import { bytesAt, commit, simulate } from '../support/simulated-pool.js';

/** By name: the kind of its controller, its claims or other volumes, and its node. Claim `ours` is volume v. */
const PODS = {
  database: ['StatefulSet', ['ours', 'configMap']],
  bare: [undefined, ['ours']],
  daemon: ['DaemonSet', ['ours']],
  mixed: ['StatefulSet', ['ours', 'theirs']],
  inline: ['StatefulSet', ['ours', 'nfs']],
  foreign: ['ReplicaSet', ['theirs']],
  renamed: ['ReplicaSet', ['reused']],
  stateless: ['ReplicaSet', []],
  elsewhere: ['StatefulSet', ['ours'], 'b'],
};

function addPod({ store }, name) {
  const [kind, claims, nodeName = 'a'] = PODS[name];
  const volumes = claims.map((name) =>
    ['nfs', 'configMap'].includes(name) ? { name, [name]: {} } : { name, persistentVolumeClaim: { claimName: name } },
  );
  const ownerReferences = kind && [{ kind, controller: true }];
  return store.create(Workload, {
    metadata: { name, namespace: 'shop', ownerReferences },
    spec: { nodeName, volumes },
  });
}

function cutOff({ store }, engine) {
  store.onCall = (process) => (process === engine.process ? 'refuse' : undefined);
  store.isStale = (process) => process === engine.process;
}

/** Node a has the pods, and serves volume v, whose first page is flushed. */
const mounted = (scenario) =>
  simulate({}, async (pool) => {
    pool.memoryBytes = 512 << 20;
    const setReady = (name, status, taints) =>
      update(pool.store, Node, name, (node) => ({
        metadata: node?.metadata ?? { name },
        spec: { taints },
        status: { conditions: [{ type: 'Ready', status }] },
      }));
    await setReady('a', 'True');
    for (const [name, driver, phase] of [
      ['ours', 'csi.unilrc.dev', 'Bound'],
      ['theirs', 'nfs', 'Bound'],
      ['reused', 'csi.unilrc.dev', 'Released'],
    ]) {
      const spec = { csi: { driver, volumeHandle: 'v' }, claimRef: { namespace: 'shop', name } };
      await pool.store.create(PersistentVolume, { metadata: { name }, spec, status: { phase } });
    }
    for (const name of Object.keys(PODS)) await addPod(pool, name);
    const engine = await pool.open('v', 'a', { mounted: true });
    await commit(engine, 0, 7);
    await pool.sleep(5000);
    const deleted = async () => {
      const left = (await pool.store.list(Workload)).map(({ metadata }) => metadata.name);
      return Object.keys(PODS).filter((name) => !left.includes(name));
    };
    await scenario({ pool, engine, setReady, deleted });
  });

test('a dead node loses, after the set time, just the pods that can safely start elsewhere', () =>
  mounted(async ({ pool, engine, setReady, deleted }) => {
    new DeadNodes(pool.controller.cache, pool.controller.surveyOf, 20_000);
    engine.process.kill();
    await pool.sleep(40_000);
    await setReady('a', 'Unknown');
    await pool.sleep(19_000);
    expect(await deleted()).toEqual([]);
    await pool.sleep(2000);
    expect(await deleted()).toEqual(['database']);
    expect(await bytesAt(await pool.open('v', 'b'), 1)).toEqual([7]);
  }));

test('no pod is deleted while only the kubelet or the API server is out of reach, while most nodes seem dead, or once the node is back', () =>
  mounted(async ({ pool, engine, setReady, deleted }) => {
    new DeadNodes(pool.controller.cache, pool.controller.surveyOf, 20_000);
    const deletedSoon = () => pool.sleep(60_000).then(deleted);
    await setReady('a', 'Unknown');
    expect(await deletedSoon()).toEqual([]);
    cutOff(pool, engine);
    expect(await deletedSoon()).toEqual([]);
    for (const { name } of pool.nodes.slice(0, 3)) await setReady(name, 'Unknown');
    engine.process.kill();
    expect(await deletedSoon()).toEqual([]);
    await setReady('a', 'True');
    await setReady(pool.nodes[0].name, 'True');
    expect(await deletedSoon()).toEqual([]);
    await setReady('a', 'False');
    expect(await deletedSoon()).toEqual(['database']);
  }));

test('the volume of a node that is out of service is released, and not that of one that is only NotReady', () =>
  mounted(async ({ pool, engine, setReady }) => {
    engine.process.kill();
    await setReady('a', 'Unknown');
    await pool.sleep(120_000);
    expect((await pool.status()).owner.node).toBe('a');
    await setReady('a', 'Unknown', [{ key: 'node.kubernetes.io/out-of-service', effect: 'NoExecute' }]);
    await pool.until(async () => !(await pool.status()).owner, 5000);
    expect(await bytesAt(await pool.open('v', 'b'), 1)).toEqual([7]);
  }));

test("a dead owner's volume is snapshotted with all that was flushed, once its pods are past returning", () =>
  mounted(async ({ pool, engine, setReady }) => {
    engine.process.kill();
    await setReady('a', 'Unknown');
    await expect(createSnapshot(pool.user, 'early', 'v')).rejects.toThrow('is not known to be dead');
    await pool.sleep(300_000);
    await createSnapshot(pool.user, 's', 'v');
    await pool.create('clone', '4Mi', 's');
    expect(await bytesAt(await pool.open('clone', 'b'), 1)).toEqual([7]);
  }));

test('that of a dead `volume serve` is snapshotted sooner', () =>
  simulate({}, async (pool) => {
    const engine = await pool.open('v');
    await commit(engine, 0, 7);
    engine.process.kill();
    await createSnapshot(pool.user, 's', 'v');
    await pool.create('clone', '4Mi', 's');
    expect(await bytesAt(await pool.open('clone', 'b'), 1)).toEqual([7]);
  }));

test.each([
  ['whose engine is restarting on a node that is up', ({ engine }) => engine.process.kill()],
  [
    'that is cut off from the API server alone',
    ({ pool, engine, setReady }) => {
      cutOff(pool, engine);
      return setReady('a', 'Unknown');
    },
  ],
])('no snapshot takes the volume from an owner %s', (_, befall) =>
  mounted(async (given) => {
    const { epoch } = await given.pool.status();
    await befall(given);
    await given.pool.sleep(600_000);
    await expect(createSnapshot(given.pool.user, 's', 'v')).rejects.toThrow('is not known to be dead');
    expect((await given.pool.status()).epoch).toBe(epoch);
  }),
);

test('the pods on a dead device are deleted once, if a controller makes them again', () =>
  mounted(async ({ pool, deleted }) => {
    new LostDevices(pool.controller.cache);
    await updateStatus(pool.store, ErasureVolume, 'v', (volume) => {
      volume.status.owner.deviceLost = true;
      return volume;
    });
    await pool.sleep(2000);
    expect(await deleted()).toEqual(['database', 'daemon', 'mixed', 'inline']);
    await addPod(pool, 'database');
    await pool.sleep(700_000);
    expect(await deleted()).toEqual(['daemon', 'mixed', 'inline']);
  }));
