// Builds dist/cli. Loading zod's hundred modules one by one doubles the time that a process takes to start,
// and a local pool starts dozens, so they are bundled with ours. Other packages are loaded from node_modules.
import { chmodSync, readFileSync, copyFileSync } from 'node:fs';
import { build } from 'esbuild';

/** @type {(text: string) => {dependencies: Record<string, string>}} */
const parse = JSON.parse;

await build({
  entryPoints: {
    main: 'src/cli/main.ts',
    'local-process': 'src/daemons/local-process.ts',
    'engine-thread': 'src/daemons/engine-thread.ts',
  },
  outdir: 'dist/cli',
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  external: Object.keys(parse(readFileSync('package.json', 'utf8')).dependencies).filter((name) => name !== 'zod'),
  logLevel: 'warning',
});
copyFileSync('node_modules/zod/LICENSE', 'dist/cli/LICENSE.zod');
chmodSync('dist/cli/main.js', 0o755);
