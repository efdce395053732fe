// The CSI driver with real loop devices and filesystems. These tests share one pool.
import { existsSync, readdirSync, readFileSync, statfsSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { tenuresIn } from '../../../src/crds/engine-lease.js';
import { leastBy, sum } from '../../../src/system/collections.js';
import { ensureFilesystem } from '../../../src/csi/node/filesystems.js';
import { launch, succeed } from '../../support/cli.js';
import { TELLTALE, textBytes } from '../../support/contents.js';
import { capability, csiCluster } from '../../support/csi.js';
import { freePort } from '../../support/free-port.js';
import { cleanups, eventually, expectSameBytes } from '../../support/scratch.js';
import { seeded } from '../../support/seeded.js';

const content = seeded('csi').bytes(3 << 20);
const cleanup = cleanups();
let cluster, here, there, metricsPort;

beforeAll(async () => {
  metricsPort = await freePort();
  cluster = await csiCluster(cleanup.add, {
    prepareRun: (run) => succeed('mount', ['-t', 'tmpfs', 'run', run]),
    flagsThere: ['--threads=2', `--health-port=${metricsPort}`],
  });
  ({ here, there } = cluster);
  cleanup.add(async () => {
    for (const { holder } of [here, there]) await holder.stop();
    for (const path of mounts().reverse()) await succeed('umount', [path]);
    // The engine and the driver still have their sockets in it.
    await succeed('umount', ['--lazy', here.run]);
  });
});
afterAll(cleanup.run);

const mounts = () =>
  readFileSync('/proc/self/mounts', 'utf8')
    .split('\n')
    .map((line) => line.split(' ')[1]?.replaceAll('\\040', ' '))
    .filter((path) => path?.startsWith(cluster.root) && path !== here.run);
const devices = (node) => readdirSync(join(node.run, 'devices'));
const save = (path, bytes = content) => fs.writeFile(path, bytes, { flush: true });
const fileIn = ({ path }, type) => (type === 'block' ? path : join(path, 'file'));
const startFio = (job, file) => launch('fio', [...job.split(' '), `--filename=${file}`]);
const statusOf = async (name) => (await cluster.get(`erasurevolume ${name}`)).status;
const mayGrowExt4 = (BigInt(`0x${/CapEff:\s*(\w+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1]}`) >> 24n) & 1n;

/** What csi-sanity leaves out, and why. docs/testing.md repeats this. */
const SKIPS = {
  'there is no attach step':
    /ControllerPublishVolume|ControllerUnpublishVolume|Controller Publish|UnpublishVolume not supported/,
  'kubectl lists the resources': /ListVolumes|ListSnapshots|GetSnapshot/,
  'a volume has nothing to modify': /Modify ?Volume/i,
  'these services are optional': /GroupController|SnapshotMetadata|Health/,
  'every node can reach every volume': /ACCESSIBILITY_CONSTRAINTS/,
};

test.each(['mount', 'block'])('csi-sanity passes with %s volumes', async (type) => {
  const report = join(cluster.root, 'report.json');
  const flags = {
    endpoint: here.socket,
    controllerendpoint: cluster.socket,
    mountdir: join(here.home, 'mount'),
    stagingdir: join(here.home, 'staging'),
    testvolumeaccesstype: type,
    testvolumesize: 400 << 20,
    // This filesystem is made to be grown, and ext4 cannot be without CAP_SYS_RESOURCE.
    testvolumeexpandsize: mayGrowExt4 || type === 'block' ? 500 << 20 : 400 << 20,
  };
  const args = Object.entries(flags).map(([name, value]) => `--csi.${name}=${value}`);
  await succeed('csi-sanity', [...args, '--ginkgo.no-color', `--ginkgo.json-report=${report}`]);
  const specs = JSON.parse(readFileSync(report, 'utf8'))[0].SpecReports;
  const left = specs.filter(({ State }) => State !== 'passed');
  const described = left.map(
    (spec) => `${spec.ContainerHierarchyTexts} ${spec.LeafNodeText}: ${spec.Failure?.Message}`,
  );
  expect(described.filter((each) => !Object.values(SKIPS).some((why) => why.test(each)))).toEqual([]);
  console.log(`csi-sanity, ${type}: ${specs.length - left.length} passed, ${left.length} skipped`);
  expect(specs.length - left.length).toBeGreaterThan(45);
  expect([mounts(), devices(here)]).toEqual([[], []]);
});

test.each([
  [
    { volume_capabilities: [capability('ext4', 'MULTI_NODE_MULTI_WRITER')] },
    /INVALID_ARGUMENT.*ReadWriteOnce or ReadWriteOncePod/,
  ],
  [
    { volume_capabilities: [capability('block', 'MULTI_NODE_READER_ONLY')] },
    /INVALID_ARGUMENT.*MULTI_NODE_READER_ONLY/,
  ],
  [{ volume_capabilities: [capability('btrfs')] }, /INVALID_ARGUMENT.*'btrfs' is not supported/],
  [{ volume_capabilities: [{ ...capability('ext4'), mount: { mount_flags: ['a\0'] } }] }, /INVALID_ARGUMENT.*NUL/],
  [{ parameters: { pol: 'main' } }, /INVALID_ARGUMENT.*not pol$/],
  [{ parameters: { pool: 'other' } }, /UNAVAILABLE.*no ErasurePool named 'other'; there is main/],
  [{ capacity_range: { required_bytes: 2 ** 51 } }, /OUT_OF_RANGE.*1Pi/],
  [{ capacity_range: { limit_bytes: 1 << 20 } }, /OUT_OF_RANGE.*needs 16777216 bytes/],
  [{ volume_content_source: { snapshot: { snapshot_id: '../x' } } }, /NOT_FOUND/],
])('a volume is refused for %j', async (more, message) => {
  await expect(cluster.create('refused', 'ext4', more)).rejects.toThrow(message);
  await expect(statusOf('refused')).rejects.toThrow(/not found/);
});

test.each(['ext4', 'xfs', 'block'])('%s outlives its engine and its driver, killed under fio', async (type) => {
  await cluster.create(type, type);
  const volume = here.volume(type, type);
  await volume.up();
  const job =
    '--name=j --ioengine=libaio --direct=1 --iodepth=16 --rw=randwrite --bsrange=4k-512k --size=48M --fsync=24';
  const checks = '--verify=crc32c --verify_backlog=64 --verify_fatal=1 --verify_state_save=0 --time_based --runtime=15';
  const file = fileIn(volume, type);
  const fio = startFio(`${job} ${checks}`, file);
  const before = here.holder.child.text().split('is connected').length;
  for (const signal of ['SIGKILL', 'SIGTERM', 'SIGKILL', 'SIGKILL']) {
    await setTimeout(1500);
    await Promise.all([here.engine.restart(signal), here.driver.restart()]);
  }
  expect(await fio.done).toMatchObject({ code: 0, stdout: expect.stringMatching(/err= 0/) });
  expect(here.holder.child.text().split('is connected').length - before).toBeGreaterThan(1);

  const digest = async (path) => (await succeed('sha256sum', ['--', path])).slice(0, 64);
  const written = await digest(file);
  await volume.down();
  expect((await statusOf(type)).owner).toBeUndefined();
  const moved = there.volume(type, 'block');
  await moved.up();
  if (type === 'block') expect(await digest(moved.path)).toBe(written);
  else await succeed(type === 'xfs' ? 'xfs_repair' : 'e2fsck', [type === 'xfs' ? '-n' : '-fn', moved.path]);
  await moved.down();
  if (type === 'block') return;
  await volume.up();
  expect(await digest(file)).toBe(written);
  await volume.down();
});

test.for(['xfs', 'block', 'ext4'])('%s grows while it is in use', async (type, { skip }) => {
  skip(type === 'ext4' && !mayGrowExt4, 'this host withholds CAP_SYS_RESOURCE');
  const volume = here.volume(type, type);
  await volume.up();
  const load = '--name=j --ioengine=libaio --direct=1 --iodepth=32 --rw=randwrite --size=48M --time_based --runtime=4';
  const fio = startFio(load, fileIn(volume, type));
  await setTimeout(1000);
  const capacity_range = { required_bytes: 2 ** 31 };
  await cluster.call('ControllerExpandVolume', { volume_id: type, capacity_range });
  await eventually(() => volume.send('ExpandVolume', { capacity_range })).toEqual({ capacity_bytes: 2 ** 31 });
  expect((await fio.done).code).toBe(0);
  expect((await volume.send('GetVolumeStats')).usage[0].total).toBeGreaterThan(0.9 * 2 ** 31);
  if (type === 'block')
    await succeed('dd', ['if=/dev/urandom', `of=${volume.path}`, 'bs=1M', 'seek=2047', 'count=1', 'conv=fsync']);
  await volume.down();
});

test('a clone of a mounted xfs mounts beside it, larger and read-only, and a discard frees its space', async () => {
  const [source, clone] = [here.volume('xfs', 'xfs'), here.volume('clone', 'xfs')];
  await source.up();
  await save(join(source.path, 'kept'));
  await cluster.create('clone', 'xfs', {
    capacity_range: { required_bytes: 2 ** 32 },
    volume_content_source: { volume: { volume_id: 'xfs' } },
  });
  expect((await cluster.get('erasuresnapshots')).items).toEqual([]);
  await clone.up({ readonly: true });
  expectSameBytes(await fs.readFile(join(clone.path, 'kept')), content);
  expect(statfsSync(clone.path).blocks * 4096).toBeGreaterThan(0.9 * 2 ** 32);
  await expect(save(join(clone.path, 'more'))).rejects.toThrow(/EROFS/);
  await Promise.all([source.down(), clone.down()]);

  const raw = here.volume('block', 'block');
  await raw.up();
  await succeed('blkdiscard', [raw.path]);
  await succeed('cmp', ['-n', '64M', raw.path, '/dev/zero']);
  await raw.down();
  expect((await statusOf('block')).usedBytes).toBe(0);
});

test("a node's volumes share one watch of each kind, and one Lease", async () => {
  const watches = async () => {
    const series =
      /^apiserver_longrunning_requests\{.*resource="erasure(?:snapshot|volume)s".*verb="WATCH".*\} (\d+)$/gm;
    return sum([...(await cluster.kubectl('get --raw /metrics')).matchAll(series)].map(([, count]) => Number(count)));
  };
  const volumes = ['block', 'xfs', 'clone'].map((name) => here.volume(name, 'block'));
  for (const volume of volumes) await volume.up();
  // One of each kind is the controller's.
  await eventually(watches).toBe(4);
  const tenures = async () => (await cluster.get('leases -n unilrc-system')).items.flatMap(tenuresIn).length;
  await eventually(tenures).toBe(3);
  for (const volume of volumes) await volume.down();
  await eventually(watches).toBe(2);
  await eventually(tenures).toBe(0);
});

test("an engine's threads divide its volumes, and share its Lease, its metrics and its restart", async () => {
  const names = ['left', 'right'];
  for (const name of names) await cluster.create(name, 'block');
  const volumes = names.map((name) => there.volume(name, 'block'));
  for (const volume of volumes) await volume.up();
  const tenures = async () => (await cluster.get('leases -n unilrc-system')).items.flatMap(tenuresIn).length;
  await eventually(tenures).toBe(2);
  const job =
    '--name=j --ioengine=libaio --direct=1 --iodepth=16 --rw=randwrite --bsrange=4k-64k --size=16M --fsync=24 ' +
    '--verify=crc32c --verify_backlog=64 --verify_fatal=1 --verify_state_save=0 --time_based --runtime=8';
  const running = volumes.map(({ path }) => startFio(job, path));
  await setTimeout(2000);
  await there.engine.restart();
  for (const { done } of running) expect(await done).toMatchObject({ code: 0 });

  // The thread that serves a volume makes a system call or more for each reply.
  const tasks = `/proc/${there.engine.child.pid}/task`;
  const writesOf = (id) => Number(/syscw: (\d+)/.exec(readFileSync(join(tasks, id, 'io'), 'utf8'))[1]);
  const busiest = [];
  for (const { path } of volumes) {
    const before = readdirSync(tasks).map((id) => ({ id, writes: writesOf(id) }));
    await startFio('--name=j --direct=1 --rw=randread --size=16M', path).done;
    busiest.push(leastBy(before, ({ id, writes }) => writes - writesOf(id)).id);
  }
  expect(new Set(busiest).size).toBe(2);

  const text = await (await fetch(`http://127.0.0.1:${metricsPort}/metrics`)).text();
  expect(text).toMatch(/^unilrc_volume_resumes_total\{node="elsewhere"\} 2$/m);
  for (const name of names)
    expect(text).toMatch(RegExp(`^unilrc_volume_operation_duration_seconds_count.*"${name}".* [1-9]`, 'm'));
  for (const volume of volumes) await volume.down();
  await eventually(tenures).toBe(0);
});

test('a volume that holds anything is never formatted, nor is one that cannot be read', async () => {
  await expect(here.volume('xfs', 'ext4').up()).rejects.toThrow(/holds xfs, and ext4 was asked for/);
  // The kubelet does not unstage after a refusal.
  expect([(await statusOf('xfs')).owner, devices(here)]).toEqual([undefined, []]);

  await cluster.create('raw', 'block');
  const [raw, mounted] = [here.volume('raw', 'block'), here.volume('raw', 'ext4')];
  const data = Buffer.concat([Buffer.alloc(1 << 20), content]);
  await raw.up();
  await save(raw.path, data);
  await expect(mounted.send('StageVolume')).rejects.toThrow(/FAILED_PRECONDITION.*in another way/);
  await raw.down();
  await expect(mounted.up()).rejects.toThrow(/data that is no known filesystem/);
  await raw.up();
  const handle = await fs.open(raw.path, 'r+');
  expectSameBytes((await handle.read(Buffer.alloc(data.length), 0, data.length, 0)).buffer, data);

  const unreadable = await fs.open(raw.path, fs.constants.O_WRONLY);
  await expect(ensureFilesystem({ path: raw.path, handle: unreadable }, 'ext4', true)).rejects.toThrow(
    /cannot be read/,
  );
  expect((await launch('blkid', ['-p', raw.path]).done).code).toBe(2);
  await Promise.all([handle.close(), unreadable.close()]);
  await raw.down();
});

test('an encrypted volume needs its Secret, and a restarted engine serves it while the API server stands still', async () => {
  await cluster.create('secret', 'ext4', { parameters: { encrypted: 'true' } });
  const stage = (volume, secrets) => volume.send('StageVolume', { secrets });
  const passphrase = 'sésame';
  await expect(stage(there.volume('secret', 'ext4'), { passphrase })).rejects.toThrow(/is not a tmpfs on this node/);

  const volume = here.volume('secret', 'ext4');
  await expect(stage(volume)).rejects.toThrow(/^INVALID_ARGUMENT.*no passphrase was given.*node-stage-secret-name/);
  await stage(volume, { passphrase: `${passphrase}\n` });
  await volume.send('PublishVolume');
  const [text, file] = [textBytes(seeded('text'), 3 << 20), join(volume.path, 'file')];
  await save(file, text);
  process.kill(cluster.apiServerPid, 'SIGSTOP');
  try {
    await here.engine.restart();
    await save(`${file}2`, text);
  } finally {
    process.kill(cluster.apiServerPid, 'SIGCONT');
  }
  await volume.down();
  await expect(stage(volume, { passphrase: 'new' })).rejects.toThrow(/^INVALID_ARGUMENT.*passphrase is not the one/);
  await stage(volume, { passphrase: 'new', previousPassphrase: passphrase });
  await volume.down();
  await stage(volume, { passphrase: 'new' });
  await volume.send('PublishVolume');
  for (const path of [file, `${file}2`]) expectSameBytes(await fs.readFile(path), text);
  await volume.down();
  expect(readdirSync(join(here.run, 'exports'))).toEqual([]);
  const search = await launch('grep', [
    '-rlaFs',
    '-D',
    'skip',
    '-e',
    TELLTALE.toString(),
    '-e',
    passphrase,
    cluster.root,
  ]).done;
  expect(search.stdout).toBe('');
  await expect(
    cluster.kubectl('patch erasurevolume secret --type=merge -p {"spec":{"encrypted":false}}'),
  ).rejects.toThrow(/encrypted cannot be changed/);
});

test('a format that was cut off is begun again', async () => {
  await cluster.create('half', 'xfs');
  const [raw, volume] = [here.volume('half', 'block'), here.volume('half', 'xfs')];
  await raw.up();
  await succeed('mkfs.xfs', ['-q', raw.path]);
  const handle = await fs.open(raw.path, 'r+');
  await handle.write(Buffer.of(1), 0, 1, 126);
  await handle.close();
  await raw.down();
  await cluster.kubectl('patch erasurevolume half --subresource=status --type=merge -p {"status":{"formatting":true}}');
  await volume.up();
  await save(join(volume.path, 'kept'));
  await volume.down();

  // As after a restore of etcd: the mark alone is not enough.
  await cluster.kubectl('patch erasurevolume half --subresource=status --type=merge -p {"status":{"formatting":true}}');
  await volume.up();
  expectSameBytes(await fs.readFile(join(volume.path, 'kept')), content);
  expect((await statusOf('half')).formatting).toBeUndefined();
  await volume.down();
});

test('each call can be repeated after the driver or the engine was killed in the middle of it', async () => {
  let cutOff = 0;
  const interrupted = async (part, afterMs, call) => {
    const first = call().catch(() => cutOff++);
    await setTimeout(afterMs);
    await Promise.all([part.restart(), first]);
    await eventually(() => call().then(() => 'done')).toBe('done');
  };
  for (const [round, afterMs] of [15, 60, 150, 300, 450, 700].entries()) {
    const [name, type, part] = [`cut-${round}`, round % 3 ? 'ext4' : 'xfs', round % 2 ? here.driver : here.engine];
    const [volume, copy] = [here.volume(name, type), here.volume(`${name}-copy`, type)];
    await interrupted(cluster.driver, afterMs, () => cluster.create(name, type));
    await interrupted(part, afterMs, () => volume.up());
    await save(join(volume.path, 'kept'));
    const volume_content_source = { volume: { volume_id: name } };
    await interrupted(cluster.driver, afterMs, () => cluster.create(`${name}-copy`, type, { volume_content_source }));
    await interrupted(part, afterMs / 2, () => volume.down());
    await interrupted(cluster.driver, afterMs / 10, () => cluster.call('DeleteVolume', { volume_id: name }));
    await copy.up();
    expectSameBytes(await fs.readFile(join(copy.path, 'kept')), content);
    await copy.down();
  }
  expect(cutOff).toBeGreaterThan(10);
  expect([mounts(), devices(here), (await cluster.get('erasuresnapshots')).items]).toEqual([[], [], []]);
});

test('a second node is refused until the first is silent, whose device then fails for good', async () => {
  await cluster.create('moved', 'ext4');
  const [first, second] = [here.volume('moved', 'ext4'), there.volume('moved', 'ext4')];
  await first.up();
  await save(join(first.path, 'kept'));
  await Promise.all([
    expect(second.up()).rejects.toThrow(/FAILED_PRECONDITION: volume moved is in use on z0-n0/),
    expect(cluster.call('DeleteVolume', { volume_id: 'moved' })).rejects.toThrow(
      /FAILED_PRECONDITION.*in use on z0-n0/,
    ),
  ]);
  await here.engine.stop();
  const late = save(join(first.path, 'kept'), Buffer.from('stale')).catch((error) => error.code);
  await second.up();
  await save(join(second.path, 'new'));
  await here.engine.start();
  expect(await late).toMatch(/EIO|EROFS/);
  expect((await first.send('GetVolumeHealth')).volume_health.health_statuses).toMatchObject([
    { reason: 'VolumeTaken' },
  ]);
  await first.down();
  await second.down();
  await first.up();
  for (const name of ['kept', 'new']) expectSameBytes(await fs.readFile(join(first.path, name)), content);
  await first.down();
});

test('a holder that is told to stop stays for its volume; one that is killed costs only the pods', async () => {
  const volume = here.volume('moved', 'ext4');
  await volume.up();
  const troubles = async () => (await volume.send('GetVolumeHealth')).volume_health.health_statuses;
  expect(await troubles()).toBeUndefined();
  await here.holder.restart();
  await eventually(troubles).toMatchObject([{ status: 'INACCESSIBLE', reason: 'DeviceLost' }]);
  await eventually(async () => (await statusOf('moved')).owner.deviceLost).toBe(true);
  await expect(save(join(volume.path, 'lost'))).rejects.toThrow(/EIO|EROFS/);
  await expect(volume.send('GetVolumeStats')).rejects.toThrow(/its pod must be deleted/);
  await volume.send('UnpublishVolume');
  await volume.send('PublishVolume');
  expectSameBytes(await fs.readFile(join(volume.path, 'kept')), content);
  expect([await troubles(), (await statusOf('moved')).owner.deviceLost]).toEqual([undefined, undefined]);

  const { pid } = here.holder.child;
  process.kill(Number(readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8')), 'SIGTERM');
  await eventually(() => here.holder.child.text()).toContain('stays until');
  await save(join(volume.path, 'more'));
  await volume.down();
  expect((await here.holder.child.done).code).toBe(0);
  await here.holder.start();
});

test('after a reboot a node lets go of what it had, and the controller does so for a node that is gone', async () => {
  for (const [node, name] of [
    [here, 'moved'],
    [there, 'ext4'],
  ]) {
    const volume = node.volume(name, 'ext4');
    await volume.up();
    await save(join(volume.path, 'last'));
    await Promise.all([node.engine.stop(), node.holder.stop()]);
    for (const path of mounts().reverse()) await succeed('umount', [path]);
    for (const each of ['devices', 'exports']) await fs.rm(join(node.run, each), { recursive: true });
  }
  const foreign = join(here.home, 'state', 'disk', 'a'.repeat(24));
  await fs.mkdir(foreign, { recursive: true });
  await save(join(foreign, 'block'));
  await Promise.all([here.engine.start(), here.holder.start()]);
  for (const name of ['moved', 'ext4']) {
    await eventually(async () => (await statusOf(name)).owner, 120_000).toBeUndefined();
    const volume = here.volume(name, 'ext4');
    await volume.up();
    expectSameBytes(await fs.readFile(join(volume.path, 'last')), content);
    await volume.down();
  }
  expect([join(here.home, 'state', 'moved'), join(foreign, 'block')].map(existsSync)).toEqual([false, true]);
  for (const child of cluster.processes) expect(child.text()).not.toMatch(/forbidden/);
});
