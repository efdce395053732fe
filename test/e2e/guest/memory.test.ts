// Writes hard in a guest that is short of memory. Reclaim then waits for writeback that only the engine can serve.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { cleanups } from '../../support/scratch.js';
import { guestBed } from './guest.js';

/** What is left available once the engine runs, and what is then written through the page cache. */
const [SPARE_MIB, WRITTEN_MIB] = [170, 300];
/** The kernel's default. GUEST_DIRTY_RATIO=95 shows the deadlock that docs/limitations.md describes. */
const DIRTY = Number(process.env.GUEST_DIRTY_RATIO ?? 20);

const cleanup = cleanups();
let guest, create;

beforeAll(async () => {
  ({ guest, create } = await guestBed(cleanup.add));
  await guest.boot({ memory: '768M' });
});
afterAll(cleanup.run);

const reclaimed = async () =>
  Number(await guest.sh(`awk '/^pgsteal_(kswapd|direct) / { all += $2 } END { print all }' /proc/vmstat`));

test.each([
  ['nbd', 'ext4'],
  ['nbd', 'xfs'],
  ['loop', 'ext4'],
  ['loop', 'xfs'],
])('on %s, %s takes more than the memory that is left, and no task hangs', async (attach, type) => {
  guest.showLogsOnFailure();
  const volume = await create(`${type}-${attach}`, type, { attach });
  await volume.up();
  await guest.sh(`sysctl -q vm.dirty_ratio=${DIRTY} vm.dirty_background_ratio=${Math.max(10, DIRTY - 15)}; mkdir -p /run/ballast
    mount -t ramfs ballast /run/ballast
    head -c $(awk '/^MemAvailable/ { print ($2 - ${SPARE_MIB << 10}) "K" }' /proc/meminfo) /dev/zero >/run/ballast/all`);
  const before = await reclaimed();
  const job = `--directory=${volume.path} --size=${WRITTEN_MIB / 2}M --bs=1M --rw=write --end_fsync=1 --verify=crc32c`;
  await guest.sh(`fio ${job} --verify_state_save=0 --verify_fatal=1 --name=plain --name=mapped --ioengine=mmap`);
  expect((await reclaimed()) - before).toBeGreaterThan((WRITTEN_MIB - SPARE_MIB) << 8);
  expect(await guest.sh('umount /run/ballast; dmesg')).not.toMatch(/blocked for more than|Out of memory|I\/O error/);
  await volume.down();
});
