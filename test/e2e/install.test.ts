// The demo as a newcomer meets it: from a fresh clone, from `npm pack`, and from a git URL.
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { launch, ROOT, succeed } from '../support/cli.js';
import { cleanups, eventually, scratch } from '../support/scratch.js';

const cleanup = cleanups();
let root, clone, env;

beforeAll(async () => {
  root = scratch(cleanup.add);
  clone = join(root, 'clone');
  // The working tree as it is, committed or not.
  const files = (await succeed('git', ['ls-files', '-co', '--exclude-standard', '-z'], { cwd: ROOT })).split('\0');
  for (const file of files) if (file && existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(clone, file));
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@localhost'];
  for (const args of [['init'], ['add', '.'], [...identity, 'commit', '-m', 'test']])
    await succeed('git', args, { cwd: clone });
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^(npm_(package|lifecycle|config_local)|INIT_CWD|NODE_ENV)/.test(name),
  );
  env = { ...Object.fromEntries(inherited), TMPDIR: join(root, 'tmp') };
  mkdirSync(env.TMPDIR);
});
afterAll(cleanup.run);

function leftovers() {
  const commandOf = (pid) => {
    try {
      return readFileSync(`/proc/${pid}/cmdline`, 'utf8');
    } catch {
      return '';
    }
  };
  const commands = readdirSync('/proc').map(commandOf);
  return [
    ...commands.filter((command) => command.includes(env.TMPDIR)),
    ...readdirSync(env.TMPDIR).filter((name) => name.startsWith('unilrc')),
  ];
}

function expectTour(output) {
  expect(output).toMatch(
    /30-of-42[^]*48 agent processes[^]*inside the zone, 0 B between zones[^]*identical[^]*flushed through both losses[^]*Refused: NotEnoughNodes/,
  );
  expect(leftovers()).toEqual([]);
}

test('npm start works on a fresh clone', async () => {
  expectTour(await succeed('npm', ['start'], { cwd: clone, env }));
});

test('Ctrl-C leaves nothing running', async () => {
  const demo = launch('npm', ['start'], { cwd: clone, env, detached: true });
  await eventually(() => leftovers().length).toBeGreaterThan(10);
  process.kill(-demo.pid, 'SIGINT');
  expect((await demo.done).code).not.toBe(0);
  expect(leftovers()).toEqual([]);
});

test.each(['npm pack', 'a git URL'])('installed from %s, it runs the demo and exports the codec', async (how) => {
  const cwd = join(root, how);
  mkdirSync(cwd);
  writeFileSync(join(cwd, 'package.json'), '{}');
  writeFileSync(join(cwd, 'my file'), how === 'npm pack' ? '' : 'a few bytes');
  const pack = async () => join(clone, (await succeed('npm', ['pack', '--silent'], { cwd: clone, env })).trim());
  await succeed('npm', ['install', '--prefer-offline', how === 'npm pack' ? await pack() : `git+file://${clone}`], {
    cwd,
    env,
  });
  expectTour(await succeed('node_modules/.bin/unilrc', ['demo', 'my file'], { cwd, env }));
  const script = "import { createCode } from 'unilrc/codec'; console.log(createCode({ zones: 6 }).k)";
  expect((await succeed(process.execPath, ['--input-type=module', '-e', script], { cwd })).trim()).toContain('30');
});
