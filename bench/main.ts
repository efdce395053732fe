// npm run bench -- [NAME...] [--json]
import { parseArgs } from 'node:util';
import { benchAged } from './aged.js';
import { benchFarZones } from './far-zones.js';
import { benchPgbench } from './pgbench.js';
import { benchCache } from './cache.js';
import { benchCodec, benchDecode, benchXor } from './codec.js';
import { benchContainers } from './containers.js';
import { benchMap, benchPause } from './engine.js';
import type { Report } from './figures.js';
import { benchCompression, benchFrameCosts } from './frames.js';
import { benchNodes, benchStripes, benchVolumes } from './growth.js';
import { benchLargeDisk } from './large-disk.js';
import { benchLargeRebuild } from './large-rebuild.js';
import { benchLargeVolume } from './large-volume.js';
import { benchLists } from './lists.js';
import { benchBusyVolumes, benchIdleVolumes } from './many-volumes.js';
import { benchMetadata } from './metadata.js';
import { benchIdle, benchPlan } from './pool.js';
import { benchForeground, benchRebuild } from './rebuild.js';
import { benchReplicas } from './replicas.js';
import { benchSlow } from './slow.js';
import { benchSpaceOfPostgres, benchSpaceOfRandomBytes } from './space.js';
import { benchDegraded, benchMounted, benchMountedFlushes, benchVolume } from './volume.js';

const BENCHMARKS = new Map<string, () => Report | Promise<Report>>([
  ['codec', benchCodec],
  ['decode', benchDecode],
  ['xor', benchXor],
  ['plan', benchPlan],
  ['idle', benchIdle],
  ['replicas', benchReplicas],
  ['space-postgres', benchSpaceOfPostgres],
  ['space-random', benchSpaceOfRandomBytes],
  ['compression', benchCompression],
  ['frame-costs', benchFrameCosts],
  ['volume', benchVolume],
  ['pgbench', benchPgbench],
  ['far-zones', benchFarZones],
  ['aged', benchAged],
  ['cache', benchCache],
  ['mounted', benchMounted],
  ['mounted-flushes', benchMountedFlushes],
  ['degraded', benchDegraded],
  ['slow', benchSlow],
  ['rebuild', benchRebuild],
  ['foreground', benchForeground],
  ['pause', benchPause],
  ['map', benchMap],
  ['containers', benchContainers],
  ['metadata', benchMetadata],
  ['lists', benchLists],
  ['stripes', benchStripes],
  ['volumes', benchVolumes],
  ['nodes', benchNodes],
  ['large-disk', benchLargeDisk],
  ['large-rebuild', benchLargeRebuild],
  ['large-volume', benchLargeVolume],
  ['busy-volumes', benchBusyVolumes],
  ['idle-volumes', benchIdleVolumes],
]);

/** Names for several. `scale` is the sizes of real clusters. */
const GROUPS = new Map([
  ['space', ['space-postgres', 'space-random']],
  ['scale', ['metadata', 'lists', 'large-disk', 'large-rebuild', 'busy-volumes', 'idle-volumes']],
]);

const { values, positionals } = parseArgs({ options: { json: { type: 'boolean' } }, allowPositionals: true });
for (const name of positionals.length > 0
  ? positionals.flatMap((each) => GROUPS.get(each) ?? each)
  : BENCHMARKS.keys()) {
  const benchmark = BENCHMARKS.get(name);
  if (!benchmark)
    throw new Error(
      `there is no benchmark '${name}'; there are ${[...BENCHMARKS.keys(), ...GROUPS.keys()].join(', ')}`,
    );
  const { title, rows } = await benchmark();
  if (values.json) {
    console.log(JSON.stringify(rows));
  } else {
    console.log(title);
    console.table(rows);
  }
}
