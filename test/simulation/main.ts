// npm run simulate -- FIRST[-LAST] [--past-limit] [--log]
import { parseArgs } from 'node:util';
import { runHistory } from './history.js';

const flag = { type: 'boolean' };
const { values, positionals } = parseArgs({ allowPositionals: true, options: { 'past-limit': flag, log: flag } });
const [, first, last = first] =
  /^(\d+)(?:-(\d+))?$/.exec(positionals.join(' '))?.map((digits) => digits && +digits) ?? [];
if (first === undefined) {
  console.error('Give a seed, or a range of them such as 1-100.');
  process.exit(2);
}

// Most errors are faults that are handled, and taking their stacks would double the time.
if (!values.log) Error.stackTraceLimit = 0;
let world;
process.on('unhandledRejection', (error) => world.fail(error));

const totals = { seeds: 0, 'simulated seconds': 0 };
const failed = [];
for (let seed = first; seed <= last; seed++) {
  const options = { pastLimit: values['past-limit'], onWorld: (made) => (world = made) };
  const error = await runHistory(seed, options).then(
    () => undefined,
    (thrown) => thrown,
  );
  if (values.log) console.log(world.logs.join('\n'));
  if (error) console.log(`seed ${seed} failed:`, values.log ? error : error.message.slice(0, 300));
  if (error) failed.push(seed);
  for (const [what, count] of Object.entries(world.counts)) totals[what] = (totals[what] ?? 0) + count;
  totals.seeds++;
  totals['simulated seconds'] += Math.round(world.nowMs / 1000);
}
for (const [what, count] of Object.entries(totals).sort()) console.log(String(count).padStart(9), what);
console.log(`${totals.seeds - failed.length} passed, ${failed.length} failed`);
process.exitCode = Number(failed.length > 0);
