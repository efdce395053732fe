// The CSI controller service's checks of sizes, capabilities and ids, over a store in memory.
import { expect, test } from 'vitest';
import { ErasurePool } from '../../../src/crds/pool.js';
import { ErasureVolume } from '../../../src/crds/volume.js';
import { controllerService } from '../../../src/csi/controller/controller-service.js';
import { MemoryStore } from '../../../src/kube/memory-store.js';
import { realSystem } from '../../../src/system/system.js';
import { provision } from '../../../src/volume/provision.js';
import { capability } from '../../support/csi.js';
import { specFor } from '../../support/pools.js';
import { served } from '../served.js';

/** There is a volume named v, of 16 MiB. */
async function controller() {
  const system = realSystem();
  const store = new MemoryStore(system);
  const addPool = (name) => store.create(ErasurePool, { metadata: { name }, spec: specFor({ zones: 3 }) });
  await addPool('main');
  const spec = { pool: 'main', size: '16Mi' };
  await provision({ system, store }, await store.create(ErasureVolume, { metadata: { name: 'v' }, spec }));
  const { call } = await served('Controller', controllerService({ system, store }));
  const create = (name, type, more) => call('CreateVolume', { name, volume_capabilities: [capability(type)], ...more });
  const validate = (wanted) => call('ValidateVolumeCapabilities', { volume_id: 'v', volume_capabilities: [wanted] });
  return { store, addPool, call, create, validate };
}

test('a volume that is too small for a filesystem is not offered for it', async () => {
  const { create, validate } = await controller();
  expect((await create('v', 'ext4')).volume.capacity_bytes).toBe(16 << 20);
  await expect(create('v', 'xfs')).rejects.toThrow(/^ALREADY_EXISTS/);
  expect(await validate(capability('ext4'))).toHaveProperty('confirmed');
  expect(await validate(capability('xfs'))).toEqual({ message: expect.stringMatching(/16777216.*314572800/) });
});

test('the reason for not confirming a capability fits in 128 bytes', async () => {
  const { validate } = await controller();
  for (const wanted of [capability('ext4', 'MULTI_NODE_SINGLE_WRITER'), capability('\x01'.repeat(128))])
    expect(Buffer.byteLength((await validate(wanted)).message)).toBeLessThanOrEqual(128);
});

test('a volume is not grown for a capability that it lacks', async () => {
  const { call, store } = await controller();
  const grow = (volume_capability) =>
    call('ControllerExpandVolume', { volume_id: 'v', capacity_range: { required_bytes: 1 << 30 }, volume_capability });
  await expect(grow(capability('ext4', 'MULTI_NODE_MULTI_WRITER'))).rejects.toThrow(/^INVALID_ARGUMENT/);
  expect((await store.get(ErasureVolume, 'v')).spec.size).toBe('16Mi');
  for (const wanted of [capability('block'), undefined]) expect((await grow(wanted)).capacity_bytes).toBe(1 << 30);
});

test('a StorageClass that must name its pool is told how', async () => {
  const { addPool, call, create } = await controller();
  await addPool('other');
  const advice = /^INVALID_ARGUMENT.*\(main, other\).*parameters.pool in the StorageClass$/;
  await expect(create('w', 'ext4')).rejects.toThrow(advice);
  await expect(call('GetCapacity', {})).rejects.toThrow(advice);
});

test.each(['../v', 'v/status', '..', 'v?x', 'v\0'])('the id %j does not reach the store', async (id) => {
  const { call, create, store } = await controller();
  const [get, names] = [store.get.bind(store), []];
  store.get = (kind, name) => (names.push(name), get(kind, name));
  await call('DeleteVolume', { volume_id: id });
  await call('DeleteSnapshot', { snapshot_id: id });
  for (const refused of [
    () => call('ValidateVolumeCapabilities', { volume_id: id, volume_capabilities: [capability('ext4')] }),
    () => call('ControllerExpandVolume', { volume_id: id, capacity_range: { required_bytes: 1 } }),
    () => call('CreateSnapshot', { name: id, source_volume_id: id }),
    () => create(id, 'ext4', { volume_content_source: { volume: { volume_id: id } } }),
    () => create(id, 'ext4', { volume_content_source: { snapshot: { snapshot_id: id } } }),
  ])
    await expect(refused()).rejects.toThrow(/^NOT_FOUND/);
  expect([...new Set(names)]).toEqual([expect.stringMatching(/^csi-[0-9a-f]{32}$/)]);
});

test("a StorageClass's compression and encryption reach the volume, and a wrong value is named", async () => {
  const { create, store } = await controller();
  const pool = await store.get(ErasurePool, 'main');
  await store.replaceStatus(ErasurePool, { ...pool, status: { epoch: 1 } });
  store.watch(
    ErasureVolume,
    async () => {
      const volume = await store.get(ErasureVolume, 'w');
      if (volume && !volume.status)
        await store.replaceStatus(ErasureVolume, {
          ...volume,
          status: { id: 'b'.repeat(24), epoch: 0, phase: 'Ready' },
        });
    },
    'w',
  );
  const parameters = { compression: 'lz4', encrypted: 'true', 'csi.storage.k8s.io/node-stage-secret-name': 'key' };
  await create('w', 'ext4', { parameters });
  expect((await store.get(ErasureVolume, 'w')).spec).toMatchObject({ compression: 'lz4', encrypted: true });
  for (const [name, more, refusal] of [
    ['w', {}, /^ALREADY_EXISTS.*encryption/],
    [
      'x',
      { parameters: { compression: 'gzip' } },
      /^INVALID_ARGUMENT.*compression is one of none, lz4, zstd, and not 'gzip'/,
    ],
    ['x', { parameters: { encrypted: 'yes' } }, /^INVALID_ARGUMENT.*encrypted is one of true, false, and not 'yes'/],
    ['x', { volume_content_source: { volume: { volume_id: 'w' } } }, /^INVALID_ARGUMENT.*must have encrypted: "true"/],
    ['x', { parameters, volume_content_source: { volume: { volume_id: 'v' } } }, /^INVALID_ARGUMENT.*is not encrypted/],
  ])
    await expect(create(name, 'ext4', more)).rejects.toThrow(refusal);
});

test("past the pool's maxOvercommit there is no room for a volume, or for its growth", async () => {
  const { call, create, store } = await controller();
  const pool = await store.get(ErasurePool, 'main');
  const capped = await store.replace(ErasurePool, { ...pool, spec: { ...pool.spec, maxOvercommit: 1.5 } });
  const space = { provisionedBytes: 16 << 20, logicalBytes: 0, rawBytes: 0, overcommit: 0.25 };
  await store.replaceStatus(ErasurePool, {
    ...capped,
    status: { epoch: 1, capacityBytes: 64 << 20, freeBytes: 1, space },
  });
  expect((await call('GetCapacity', {})).maximum_volume_size.value).toBe(80 << 20);
  const capacity_range = { required_bytes: 100 << 20 };
  for (const refused of [
    create('w', 'ext4', { capacity_range }),
    call('ControllerExpandVolume', { volume_id: 'v', capacity_range }),
  ].map((each) => each.catch(String)))
    expect(await refused).toMatch(/RESOURCE_EXHAUSTED.*maxOvercommit of 1.5/);
});

test("a class's choices for the device become the volume's context, and a new filesystem gets pages for sectors", async () => {
  const { create } = await controller();
  const contextOf = async (type, parameters) => (await create('v', type, { parameters })).volume.volume_context;
  const chosen = { attach: 'nbd', connections: '4', ioTimeout: '1m', sectorSize: '512' };
  expect(await contextOf('ext4', { ...chosen, compression: 'lz4' })).toEqual(chosen);
  expect([await contextOf('ext4', {}), await contextOf('block', {})]).toEqual([{ sectorSize: '4096' }, undefined]);
  for (const [key, value, message] of [
    ['attach', 'fuse', 'auto, nbd or loop'],
    ['connections', '9', 'from 1 to 8'],
    ['ioTimeout', '5s', 'from 20s to 24h'],
    ['ioTimeout', '60', 'a duration such as'],
    ['sectorSize', '4Ki', '512 or 4096'],
  ])
    await expect(contextOf('ext4', { [key]: value })).rejects.toThrow(RegExp(`^INVALID_ARGUMENT.*${key}.*${message}`));
});
