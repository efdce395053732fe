// One real volume of 20 GiB through overwrites, a snapshot, a wiped node and a killed engine, and then read back.
import { statSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { poll, realClock } from '../src/system/clock.js';
import { needDebianPackages, residentMiB, rounded, secondsFor, type Report } from './figures.js';
import { fio, type Target } from './fio.js';
import { UNTHROTTLED } from './rebuild.js';
import { Rig } from './rig.js';

const GIB = Number(process.env.VOLUME_GIB ?? 20);
const NODE = 'zone-1-node-1';

/** Each block holds its offset and the mark of its write, so fio notices a stale one as well as a misplaced one. */
const marked = (mark: string, blockSize: string, fromMiB: number, mib: number) =>
  `--bs=${blockSize} --offset=${fromMiB}M --size=${mib}M --iodepth=16 --verify=pattern --verify_pattern=0x${mark}%o --verify_state_save=0`;

const [SMALL_MIB, LARGE_MIB] = [256, 2048];
const FILLED = marked('a1b2c3d4', '1M', 0, 1024 * GIB);
const OVERWRITTEN = [marked('e5f60718', '4k', 0, SMALL_MIB), marked('293a4b5c', '1M', SMALL_MIB, LARGE_MIB)];
const UNTOUCHED = marked('a1b2c3d4', '1M', SMALL_MIB + LARGE_MIB, 1024 * GIB - SMALL_MIB - LARGE_MIB);

/** A read fails unless it finds what the same range's write stored. */
async function each(volume: Target, how: 'write' | 'randwrite' | 'read', ranges: readonly string[]): Promise<void> {
  for (const range of ranges) await fio(volume, `--rw=${how} --do_verify=${Number(how === 'read')} ${range}`);
}

export function benchLargeVolume(): Promise<Report> {
  needDebianPackages('fio');
  return Rig.run(UNTHROTTLED, async (rig) => {
    const rows: Report['rows'] = [];
    const step = async (name: string, work: () => unknown) =>
      void rows.push({ figure: `${name}, s`, value: rounded(await secondsFor(work)) });
    const isWhole = () => /"health": *"Healthy"/.test(rig.unilrc('status', '-o', 'json'));
    await rig.withVolume(GIB, async (volume, engine) => {
      await step('fill', () => each(volume, 'write', [FILLED]));
      await step('snapshot', () => rig.unilrc('snapshot', 'create', 'filled', '--volume', 'bench'));
      await step('overwrite', () => each(volume, 'randwrite', OVERWRITTEN));
      rows.push({ figure: "engine's peak, MiB", value: residentMiB(engine, 'VmHWM') });
    });
    const files = rig.files(NODE).filter((path) => statSync(path, { throwIfNoEntry: false })?.isFile());
    rows.push(
      { figure: 'MiB on a disk', value: rounded(rig.storedBytes(NODE) / 2 ** 20) },
      { figure: 'files on it', value: files.length },
    );
    await rig.serving('bench', async (volume) => {
      await step('rebuild a wiped node', async () => {
        rig.local('wipe', NODE);
        await setTimeout(2000);
        if (!(await poll(realClock, { everyMs: 2000, forMs: 1_800_000 }, isWhole)))
          throw new Error('it was not rebuilt');
      });
      await step('verify the volume', () => each(volume, 'read', [...OVERWRITTEN, UNTOUCHED]));
    });
    rig.unilrc('volume', 'create', 'clone', '--from', 'filled');
    const before = marked('a1b2c3d4', '1M', 0, SMALL_MIB + LARGE_MIB);
    await rig.serving('clone', (clone) =>
      step('verify what the snapshot alone holds', () => each(clone, 'read', [before])),
    );
    return { title: `One volume of ${GIB} GiB`, rows };
  });
}
