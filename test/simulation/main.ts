// npm run simulate -- FIRST[-LAST] [--past-limit] [--log] [--jobs N] [--bugs PATTERN]
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, rmSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { parseArgs } from 'node:util';
import { build } from 'esbuild';
import { inPackage } from '../../src/system/native.js';
import { BUGS, planted } from './bugs.js';

const [flag, text] = [{ type: 'boolean' }, { type: 'string' }];
const options = { 'past-limit': flag, log: flag, jobs: text, bugs: text };
const { values, positionals } = parseArgs({ allowPositionals: true, options });
const [, first, last = first] =
  /^(\d+)(?:-(\d+))?$/.exec(positionals.join(' '))?.map((digits) => digits && +digits) ?? [];
const jobs = Number(values.jobs ?? availableParallelism());
if (!(first <= last && jobs >= 1)) {
  console.error('Give a seed, or a range of them such as 1-100, and at least one job.');
  process.exit(2);
}

/** A bug goes into the bundle, and never into the source. */
async function bundle(bug = []) {
  const outfile = inPackage(`build/simulation/${process.pid}.js`);
  const plant = ({ path }) => {
    const changes = bug.filter(([file]) => path === inPackage(`src/${file}`));
    return { contents: changes.reduce(planted, readFileSync(path, 'utf8')), loader: 'ts' };
  };
  const plugins = [{ name: 'bug', setup: ({ onLoad }) => onLoad({ filter: /\.ts$/ }, plant) }];
  const how = { bundle: true, platform: 'node', format: 'esm', packages: 'external', logLevel: 'error' };
  await build({ ...how, entryPoints: [inPackage('test/simulation/seeds.ts')], outfile, plugins });
  return outfile;
}

/** Goes on until `report` returns true. */
async function runSeeds(bug, report) {
  const program = await bundle(bug);
  let next = first;
  const work = async () => {
    const child = fork(program, { execArgv: ['--max-semi-space-size=64'] });
    const died = (code) => child.emit('error', new Error(`a job ended with ${code}`));
    child.on('exit', died);
    while (next <= last) {
      const seed = next++;
      child.send({ seed, pastLimit: values['past-limit'], log: values.log });
      const [outcome] = await once(child, 'message');
      for (const line of outcome.logs) console.log(line);
      if (report(seed, outcome)) next = Infinity;
    }
    child.off('exit', died).disconnect();
  };
  await Promise.all(Array.from({ length: Math.min(jobs, last - first + 1) }, work)).finally(() => rmSync(program));
}

async function tryEverySeed() {
  const totals = {};
  let failed = 0;
  await runSeeds(undefined, (seed, { error, counts }) => {
    if (error) console.log(`seed ${seed} failed: ${error}`);
    else if (seed % 250 === 0) console.error(`at seed ${seed}`);
    failed += Number(error !== undefined);
    for (const [what, count] of Object.entries(counts)) totals[what] = (totals[what] ?? 0) + count;
  });
  for (const what of Object.keys(totals).sort()) console.log(String(totals[what]).padStart(9), what);
  console.log(`${last - first + 1 - failed} passed, ${failed} failed`);
  return failed === 0;
}

async function catchEveryBug(pattern) {
  const names = Object.keys(BUGS).filter((name) => pattern.test(name));
  let missed = 0;
  for (const name of names) {
    const failures = [];
    await runSeeds(BUGS[name], (seed, { error }) => error && failures.push({ seed, error: error.split('\n')[0] }));
    const [caught] = failures.sort((a, b) => a.seed - b.seed);
    console.log(`${name}: ${caught ? `caught by seed ${caught.seed}: ${caught.error}` : 'NOT CAUGHT'}`);
    missed += Number(!caught);
  }
  return names.length > 0 && missed === 0;
}

const isWell = await (values.bugs === undefined ? tryEverySeed() : catchEveryBug(new RegExp(values.bugs)));
process.exitCode = Number(!isWell);
