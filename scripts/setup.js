// Brings a checkout up to date: packages, the native addon and dist/. Each step is skipped when current.
// It is JavaScript because it runs before anything is installed.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

/** @param {string} program @param {string[]} args */
function run(program, args) {
  // Standard output belongs to the command that follows, which may print JSON.
  const { status, error } = spawnSync(program, args, { stdio: ['ignore', 2, 2] });
  if (error) console.error(`Could not run ${program}: ${error.message}`);
  if (status !== 0) process.exit(status ?? 1);
}

/** @param {string} path */
const read = (path) => (fs.existsSync(path) ? fs.readFileSync(path, 'utf8') : '');

/** @type {(text: string) => {version?: string, packages?: Record<string, {version: string, optional?: boolean}>}} */
const parse = JSON.parse;

const installed = Object.entries(parse(read('package-lock.json')).packages ?? {}).every(
  ([path, { version, optional }]) =>
    !path || optional || parse(read(`${path}/package.json`) || '{}').version === version,
);
if (!installed) {
  console.error('Installing packages...');
  // A global install from a git URL passes its own settings down to this one.
  const here = ['--global=false', '--location=project', `--prefix=${process.cwd()}`, '--dry-run=false'];
  run('npm', ['ci', '--ignore-scripts', '--include=dev', '--no-audit', '--no-fund', ...here]);
}

run(process.execPath, ['scripts/build-addon.js']);

const hash = createHash('sha256').update(read('package-lock.json') + read('tsconfig.json') + read('scripts/bundle.js'));
for (const name of fs.readdirSync('src', { recursive: true, encoding: 'utf8' }).sort()) {
  if (name.endsWith('.ts')) hash.update(name).update(read(join('src', name)));
}
const stamp = hash.digest('hex');
if (read('build/dist.stamp') !== stamp || !fs.existsSync('dist')) {
  console.error('Compiling TypeScript...');
  for (const stale of ['build/dist.stamp', 'dist']) fs.rmSync(stale, { recursive: true, force: true });
  run(process.execPath, ['node_modules/typescript/bin/tsc', '-p', 'tsconfig.build.json']);
  run(process.execPath, ['scripts/bundle.js']);
  fs.writeFileSync('build/dist.stamp', stamp);
}
