// Small reads that fit the read cache, beside the same reads without one.
import * as z from 'zod';
import { compared, inRounds, median, needDebianPackages, rounded, type Report } from './figures.js';
import { dropCaches, fio, JOBS, runJob } from './fio.js';
import { ended, Rig } from './rig.js';

const HOT_MIB = 32;
const HOT = `--size=${HOT_MIB}M`;
const status = z.object({ crossZoneBytes: z.object({ read: z.number() }) });

export function benchCache(): Promise<Report> {
  needDebianPackages('fio');
  return Rig.run({}, async (rig) => {
    await rig.withVolume(1, (volume) => runJob(volume, 'write-1M-qd8', '--size=1G'));
    const crossed = () => status.parse(JSON.parse(rig.unilrc('status', '-o', 'json'))).crossZoneBytes.read;
    /** A release brings the count of bytes up to date. */
    const run = async (flags: string[], timed: boolean) => {
      const before = crossed();
      const outcome = await rig.serving(
        'bench',
        async (volume, _, engine) => {
          await fio(volume, `--rw=randread --bs=4k --iodepth=8 --loops=3 ${HOT}`);
          dropCaches();
          const result = timed ? await fio(volume, `${JOBS['randread-4k-qd1']} ${HOT}`) : undefined;
          await ended(engine, 'SIGTERM');
          return result;
        },
        { flags: ['--zone', 'zone-1', ...flags] },
      );
      return { speed: outcome?.speed ?? 0, readBytes: outcome?.bytes ?? 0, crossedBytes: crossed() - before };
    };
    // What crosses zones during the timed job is what a run with it counts more than one without.
    const side = (flags: string[]) => async () => {
      const [warming, { speed, readBytes, crossedBytes }] = [await run(flags, false), await run(flags, true)];
      return { speed, crossed: (crossedBytes - warming.crossedBytes) / readBytes };
    };
    const sides = await inRounds({ none: side([]), memory: side(['--cache-size', '64Mi']) });
    const speeds = (rounds: typeof sides.none) => rounds.map(({ speed }) => speed);
    const rows = Object.entries(sides).map(([cache, rounds]) => ({
      cache,
      ...compared(speeds(rounds), 'uncached', speeds(sides.none)),
      percentBetweenZones: rounded(100 * median(rounds.map((each) => each.crossed))),
    }));
    return { title: `4 KiB random reads at depth 1 over ${HOT_MIB} MiB, IOPS`, rows };
  });
}
