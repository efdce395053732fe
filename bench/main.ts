// npm run bench -- [NAME...] [--json]
import { parseArgs } from 'node:util';
import { benchCodec } from './codec.js';
import type { Report } from './figures.js';
import { benchIdle, benchPlan } from './pool.js';
import { benchMap, benchPause, benchVolume } from './volume.js';

const BENCHMARKS = new Map<string, () => Report | Promise<Report>>([
  ['codec', benchCodec],
  ['plan', benchPlan],
  ['idle', benchIdle],
  ['volume', benchVolume],
  ['pause', benchPause],
  ['map', benchMap],
]);

const { values, positionals } = parseArgs({ options: { json: { type: 'boolean' } }, allowPositionals: true });
for (const name of positionals.length > 0 ? positionals : BENCHMARKS.keys()) {
  const benchmark = BENCHMARKS.get(name);
  if (!benchmark) throw new Error(`there is no benchmark '${name}'; there are ${[...BENCHMARKS.keys()].join(', ')}`);
  const { title, rows } = await benchmark();
  if (values.json) {
    console.log(JSON.stringify(rows));
  } else {
    console.log(title);
    console.table(rows);
  }
}
