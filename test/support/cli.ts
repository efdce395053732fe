// The built command line, and local pools of real processes.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { poolYaml } from './pools.js';
import { scratch } from './scratch.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const MAIN = join(ROOT, 'dist/cli/main.js');

/** The child, with a promise of how it ended as `done`, and what it has printed so far as `text()`. */
export function launch(program, args, { input, ...options } = {}) {
  const child = spawn(program, args, options);
  const [out, err] = [[], []];
  child.stdout.on('data', (chunk) => out.push(chunk));
  child.stderr.on('data', (chunk) => err.push(chunk));
  child.stdin.on('error', () => undefined);
  if (input !== null) child.stdin.end(input);
  child.text = () => Buffer.concat([...out, ...err]).toString();
  child.done = new Promise((resolve, reject) => {
    child.on('error', reject).on('close', (code, signal) => {
      const bytes = Buffer.concat(out);
      resolve({ code: code ?? signal, bytes, stdout: bytes.toString(), stderr: Buffer.concat(err).toString() });
    });
  });
  return child;
}

export async function succeed(program, args, options) {
  const { code, stdout, stderr } = await launch(program, args, options).done;
  if (code !== 0) throw new Error(`${program} ${args.join(' ')} ended with ${code}: ${stderr}${stdout}`);
  return stdout;
}

export const start = (args, options) => launch(process.execPath, [MAIN, ...args], options);
export const unilrc = (args, options) => start(args, options).done;
export const ok = (args, options) => succeed(process.execPath, [MAIN, ...args], options);

/** Resolves with the process once it is serving. */
export async function serving(args, options, finally_ = onTestFinished) {
  const child = start(['volume', 'serve', ...args], options);
  finally_(() => (child.kill('SIGKILL'), child.done));
  const ended = await Promise.race([once(child.stdout, 'data').then(() => undefined), child.done]);
  if (ended) throw new Error(ended.stderr);
  return child;
}

export async function localPool(spec, flags = [], finally_ = onTestFinished) {
  const root = scratch(finally_);
  const dir = join(root, "a pool's $HOME");
  const file = join(root, 'pool.yaml');
  writeFileSync(file, poolYaml(spec));
  finally_(() => unilrc(['local', 'down', dir]));
  await ok(['local', 'up', dir, '-f', file, ...flags]);
  return {
    root,
    dir,
    file,
    run: (args, options) => unilrc([...args, '--local', dir], options),
    start: (args, options) => start([...args, '--local', dir], options),
    ok: (...args) => ok([...args, '--local', dir]),
    json: async (...args) => JSON.parse(await ok([...args, '--local', dir, '-o', 'json'])),
    local: (action, ...targets) => ok(['local', action, dir, ...targets]),
    pid: (name) => Number(readFileSync(join(dir, 'run', `${name}.pid`), 'utf8')),
    write(name, content) {
      writeFileSync(join(root, name), content);
      return join(root, name);
    },
  };
}
