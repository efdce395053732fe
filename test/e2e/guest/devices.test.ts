// Block devices on a kernel that has the nbd driver and grants CAP_SYS_RESOURCE. These tests share one guest.
import { setTimeout } from 'node:timers/promises';
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { serving } from '../../support/cli.js';
import { cleanups } from '../../support/scratch.js';
import { guestBed, inTime } from './guest.js';

const cleanup = cleanups();
let cluster, guest, create, ownerOf;

beforeAll(async () => {
  ({ cluster, guest, create, ownerOf } = await guestBed(cleanup.add));
  await guest.boot();
});
beforeEach(() => guest.showLogsOnFailure());
afterAll(cleanup.run);

/** It overwrites a small range again and again and checks each pass, until it is told to stop. */
function verifiedWrites({ file }) {
  const job = '--ioengine=libaio --direct=1 --iodepth=16 --rw=randwrite --bs=16k --size=2M --fsync=24';
  const checks = '--verify=pattern --verify_pattern=$((1000 + pass))%o --verify_fatal=1 --verify_state_save=0';
  const running = guest.launch(`rm -f /run/enough; for ((pass = 1; ; pass++)); do
    fio --name=j --filename=${file} ${job} ${checks} --randseed=$pass --output=/run/fio.log
    echo pass; [[ ! -e /run/enough ]] || break; done`);
  const passes = () => running.text().split('pass\n').length;
  return {
    async goesOn() {
      const before = passes();
      await Promise.race([inTime(passes).toBeGreaterThan(before + 1), running.done]);
    },
    stop: () => guest.sh('touch /run/enough').then(() => running.done),
  };
}

const write = ({ file }, word) => guest.sh(`echo ${word} | dd of=${file} bs=4k conv=sync,notrunc,fsync status=none`);
const read = ({ file }) => guest.sh(`head -n 1 ${file}`);
const signalAgents = (signal) => cluster.agents.forEach((agent) => agent.kill(signal));
const nbdDevices = () => guest.sh('cat /sys/block/nbd*/backend 2>/dev/null || true');

test('a volume gets the nbd driver by itself, with FUA and pages for sectors, and several connections if it asks', async () => {
  const [volume, raw, forced] = await Promise.all([
    create('first', 'ext4'),
    create('raw', 'block', { sectorSize: '4096', connections: '2' }),
    create('forced', 'xfs', { attach: 'loop' }),
  ]);
  const facts = async (each) => {
    await each.up();
    const path = await each.sysfs();
    const queue = await guest.sh(`cd ${path}; ls mq | wc -l; cat queue/{fua,physical_block_size}`);
    return [(await ownerOf(each)).device, /[a-z]+(?=\d+$)/.exec(path)[0], ...queue.split('\n').map(Number)];
  };
  expect(await facts(volume)).toEqual(['nbd', 'nbd', 1, 1, 4096]);
  expect(await facts(raw)).toEqual(['nbd', 'nbd', 2, 1, 512]);
  expect(await facts(forced)).toEqual(['loop', 'loop', 1, 0, 4096]);
  expect(await guest.logOf('engine')).not.toContain('CAP_SYS_RESOURCE');

  await write(raw, 'word');
  await guest.sh(`blkdiscard -f ${raw.path} && cmp -n 1M ${raw.path} /dev/zero`);
  await write(forced, 'moved');
  for (const each of [volume, raw, forced]) await each.down();
  const moved = guest.volume({ volume_id: 'forced' }, 'xfs');
  expect(await facts(moved)).toEqual(['nbd', 'nbd', 1, 1, 512]);
  expect(await read(moved)).toBe('moved');
  await moved.down();
  expect([await nbdDevices(), await guest.sh('ls /run/unilrc/devices')]).toEqual(['', '']);
});

test.each(['1', '4'])(
  'with %s connections, a mount outlives its engine, attacher and driver, with no holder',
  async (connections) => {
    await guest.kill('holder');
    const volume = await create(`lasting-${connections}`, 'xfs', { connections });
    await volume.up();
    const load = verifiedWrites(volume);
    await load.goesOn();
    for (const roles of [['engine'], ['attacher'], ['engine'], ['attacher', 'driver', 'engine']]) {
      for (const role of roles) await guest.kill(role);
      await Promise.all(roles.map((role) => guest.start(role)));
      await load.goesOn();
    }
    await load.stop();
    expect(await volume.troubles()).toBeUndefined();
    await volume.down();
    await guest.start('holder');
  },
);

test.each([
  ['1', 12_000, 'Possible stuck request'],
  ['4', 55_000, 'Connection timed out'],
])(
  'with %s connections, I/O waits out a pool or an engine that stands still',
  async (connections, stillMs, complaint) => {
    const volume = await create(`patient-${connections}`, 'block', { connections });
    await volume.up();
    const load = verifiedWrites(volume);
    const timeouts = async () => (await guest.sh('dmesg')).split(complaint).length;
    for (const signal of [signalAgents, (name) => guest.signal('engine', name.slice(3))]) {
      await load.goesOn();
      const before = await timeouts();
      await signal('SIGSTOP');
      await setTimeout(stillMs);
      await signal('SIGCONT');
      expect(await timeouts()).toBeGreaterThan(before);
    }
    await load.goesOn();
    await load.stop();
    await volume.down();
  },
);

test.each([
  ['ext4', 'nbd'],
  ['ext4', 'loop'],
  ['xfs', 'nbd'],
  ['block', 'nbd'],
])('%s grows on %s while it is in use', async (type, attach) => {
  const volume = await create(`grown-${type}-${attach}`, type, { attach });
  await volume.up();
  const load = verifiedWrites(volume);
  await load.goesOn();
  const capacity_range = { required_bytes: 2 ** 31 };
  await cluster.call('ControllerExpandVolume', { volume_id: volume.name, capacity_range });
  await inTime(() => volume.send('ExpandVolume', { capacity_range })).toEqual({ capacity_bytes: 2 ** 31 });
  await load.goesOn();
  await load.stop();
  expect((await volume.send('GetVolumeStats')).usage[0].total).toBeGreaterThan(0.9 * 2 ** 31);
  await guest.sh(
    type === 'block'
      ? `dd if=/dev/urandom of=${volume.path} bs=1M seek=2047 count=1 conv=fsync`
      : `fallocate -l 1500M ${volume.path}/large`,
  );
  await volume.down();
});

test('a resize waits for an engine that stands still and then dies', async () => {
  const volume = await create('interrupted', 'block');
  await volume.up();
  await write(volume, 'before');
  await guest.signal('engine', 'STOP');
  const waiting = write(volume, 'during');
  await guest.sh(`cd /run/unilrc/devices/*; until grep -q '[1-9]' ${await volume.sysfs()}/inflight; do sleep 0.1; done
    echo $((500 << 20)) >size; sleep 1`);
  await guest.restart('engine');
  await waiting;
  await inTime(async () => (await volume.send('GetVolumeStats')).usage[0].total).toBe(500 << 20);
  expect(await read(volume)).toBe('during');
  await volume.down();
});

test.each([
  ['nbd', 'the pool'],
  ['loop', 'the pool'],
  ['nbd', 'the engine'],
  ['nbd', "the engine's pod"],
])('on %s, I/O fails after its ioTimeout without %s, and the next pod has the data', async (attach, what) => {
  const volume = await create(`hasty-${attach}-${what.length}`, 'ext4', { attach, ioTimeout: '20s' });
  await volume.up();
  await write(volume, 'kept');
  await guest.sh('sync');
  const roles = { 'the pool': [], 'the engine': ['engine'] }[what] ?? ['attacher', 'engine'];
  if (roles.length === 0) signalAgents('SIGSTOP');
  for (const role of roles) await guest.kill(role);
  const startMs = Date.now();
  await expect(write({ file: `${volume.path}/late` }, 'late')).rejects.toThrow(/Input\/output error|Read-only/);
  console.log(`${attach} without ${what}: I/O failed after ${Math.round((Date.now() - startMs) / 1000)} s`);
  signalAgents('SIGCONT');
  await Promise.all(roles.map((role) => guest.start(role)));
  await inTime(async () => (await ownerOf(volume)).deviceLost).toBe(true);
  expect(await volume.troubles()).toMatchObject([{ reason: 'DeviceLost' }]);
  await volume.send('UnpublishVolume');
  await inTime(() => volume.send('PublishVolume')).toEqual({});
  expect([await read(volume), (await ownerOf(volume)).device]).toEqual(['kept', attach]);
  await write(volume, 'again');
  await volume.down();
});

test('a device is not taken from under a process that has it open', async () => {
  const volume = await create('held', 'block');
  await volume.up();
  const device = `/dev/${(await volume.sysfs()).split('/').at(-1)}`;
  const holding = guest.sh(
    `exec 3<>${device}; until [[ -e /run/go ]]; do sleep 0.5; done; echo last >&3; sync ${device}`,
  );
  await expect(volume.down()).rejects.toThrow(/is still open or mounted somewhere/);
  await guest.sh('touch /run/go');
  await holding;
  await volume.down();
  await volume.up();
  expect(await read(volume)).toBe('last');
  await volume.down();
});

test('once its volume is taken, a device fails for good, and its number is not given to another', async () => {
  const [volume, next] = await Promise.all([create('taken', 'ext4'), create('next', 'ext4')]);
  await volume.up();
  await write(volume, 'kept');
  const taker = await serving(
    ['taken', '--force', '--socket', `${cluster.root}/taken.sock`, '--state-dir', `${cluster.root}/taker`],
    { env: cluster.env },
  );
  await expect(write(volume, 'stale')).rejects.toThrow(/Input\/output error|Read-only/);
  await inTime(volume.troubles).toMatchObject([{ reason: 'VolumeTaken' }]);
  await next.up();
  expect(await next.sysfs()).not.toBe(await volume.sysfs());
  await volume.down();
  taker.kill('SIGTERM');
  await taker.done;
  await volume.up();
  expect(await read(volume)).toBe('kept');
  for (const each of [volume, next]) await each.down();
  expect(await nbdDevices()).toBe('');
  expect(await guest.sh('dmesg')).not.toMatch(/BUG:|Oops|WARNING:|Double reply|Unexpected reply/);
});

test('without the module, a volume gets a loop device, or is refused if it insists', async () => {
  await guest.kill('attacher');
  await guest.sh('rmmod nbd; echo /bin/false >/proc/sys/kernel/modprobe');
  await guest.start('attacher');
  const [easy, strict] = await Promise.all([create('easy', 'ext4'), create('strict', 'ext4', { attach: 'nbd' })]);
  await expect(strict.up()).rejects.toThrow(/must have the nbd driver, but the kernel has no nbd driver/);
  expect(await ownerOf(strict)).toBeUndefined();
  await easy.up();
  expect((await ownerOf(easy)).device).toBe('loop');

  // As in an upgrade: what is mounted stays as it is when the driver turns up.
  await guest.sh('modprobe nbd');
  await guest.restart('attacher');
  await strict.up();
  await easy.up();
  await write(easy, 'still');
  expect([(await ownerOf(easy)).device, (await ownerOf(strict)).device]).toEqual(['loop', 'nbd']);
});
