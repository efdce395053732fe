// Builds build/unilrc.node with nothing but a C++17 compiler: no Python and no make. The arguments ARCH FILE build
// it for a release.
// It is JavaScript because it runs when the package is installed, where there is no TypeScript.
import { execFile, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { createRequire } from 'node:module';
import { availableParallelism } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { fetched, LIBRARIES } from './libraries.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const OWN_ADDON = join(root, 'build', 'unilrc.node');
const compiler = process.env.CXX ?? 'c++';

/** All of native/ but device-proxy, which is a program of its own that scripts/stage.sh builds. */
const ADDON_FOLDERS = ['codec', 'net', 'disk', 'frames', 'bindings'];

/**
 * Each kernel gets its own instruction-set flags; the one to use is chosen at run time.
 * @type {Record<string, Record<string, string[]>>}
 */
const KERNEL_FLAGS = {
  x64: {
    avx2: ['-mavx2'],
    gfni_avx2: ['-mavx2', '-mgfni'],
    gfni_avx512: ['-mavx512f', '-mavx512bw', '-mgfni'],
  },
  arm64: { neon: ['-march=armv8-a+crc'] },
};

/**
 * Compiles native/codec for `arch`, and `mains` with them, into `output`. Each of `inC` is a C file and its own flags.
 * @param {{cxx: string, arch: string, mains: string[], inC?: string[][], output: string, flags: string[]}} target
 */
export async function compile({ cxx, arch, mains, inC = [], output, flags }) {
  const units = { checksum: [], cpu_detection: [], field: [], program: [], scalar: [], ...KERNEL_FLAGS[arch] };
  const cxxSources = [
    ...mains.map((main) => [main]),
    ...Object.entries(units).map(([name, own]) => [join(root, 'native', 'codec', `${name}.cc`), ...own]),
  ];
  const sources = [
    ...cxxSources.map((source) => ['-std=c++17', '-Wall', '-Wextra', ...source]),
    ...inC.map((source) => ['-x', 'c', ...source]),
  ];
  const [program = cxx, ...leading] = cxx.split(' ');
  const common = [...leading, '-O3', '-fPIC', '-fvisibility=hidden'];
  const run = (/** @type {string[]} */ args) => promisify(execFile)(program, [...common, ...args]);
  fs.mkdirSync(dirname(output), { recursive: true });
  const work = fs.mkdtempSync(join(dirname(output), 'objects-'));
  try {
    const object = (/** @type {number} */ index) => join(work, `${index}.o`);
    const queue = sources.entries();
    const worker = async () => {
      for (const [index, source] of queue) await run([...flags, '-c', ...source, '-o', object(index)]);
    };
    await Promise.all(Array.from({ length: availableParallelism() + 1 }, worker));
    await run([...flags, ...sources.map((_, index) => object(index)), '-o', join(work, 'linked')]);
    fs.renameSync(join(work, 'linked'), output);
  } finally {
    fs.rmSync(work, { recursive: true, force: true });
  }
}

/**
 * The C++ files at any depth in these folders of native/, relative to the package and in a fixed order.
 * @param {string[]} folders
 */
const sourcesIn = (folders) =>
  folders
    .map((folder) => join('native', folder))
    .flatMap((folder) =>
      fs.readdirSync(join(root, folder), { recursive: true, encoding: 'utf8' }).map((name) => join(folder, name)),
    )
    .filter((path) => /\.(cc|h)$/.test(path))
    .sort();

/** A released package has the addon for the usual platforms. One that does not load here, as under musl, is passed over. */
function installPrebuilt() {
  const prebuilt = join(root, 'prebuilds', `${process.platform}-${process.arch}.node`);
  if (!fs.existsSync(prebuilt)) return false;
  const loading = 'process.dlopen({ exports: {} }, process.argv[1], os.constants.dlopen.RTLD_NOW)';
  if (spawnSync(process.execPath, ['-e', loading, prebuilt]).status !== 0) return false;
  const draft = `${OWN_ADDON}.${process.pid}`;
  fs.mkdirSync(dirname(draft), { recursive: true });
  fs.copyFileSync(prebuilt, draft);
  fs.renameSync(draft, OWN_ADDON);
  return true;
}

/** For another `arch`, CXX must be a compiler for it. @param {string} arch @param {string} output */
async function buildAddon(arch, output) {
  const require = createRequire(import.meta.url);
  const packageDir = (/** @type {string} */ name) => dirname(require.resolve(`${name}/package.json`));
  const libraries = LIBRARIES.map((each) => ({ ...each, folder: fetched(join(root, 'build', 'libraries'), each) }));
  const flags = [
    ...libraries.map(({ folder }) => `-I${join(folder, 'lib')}`),
    `-I${packageDir('node-addon-api')}`,
    `-I${join(packageDir('node-api-headers'), 'include')}`,
    '-DNAPI_VERSION=8',
    '-DNODE_ADDON_API_CPP_EXCEPTIONS',
    '-DNODE_ADDON_API_CPP_EXCEPTIONS_ALL',
    ...(process.platform === 'darwin' ? ['-bundle', '-undefined', 'dynamic_lookup'] : ['-shared']),
    ...(process.env.CXXFLAGS?.split(' ').filter(Boolean) ?? []),
  ];
  const hash = createHash('sha256').update(JSON.stringify([compiler, arch, flags, KERNEL_FLAGS, LIBRARIES]));
  for (const path of sourcesIn(ADDON_FOLDERS)) hash.update(path).update(fs.readFileSync(join(root, path)));
  const stamp = hash.digest('hex');
  const stampFile = `${output}.stamp`;
  if (fs.existsSync(output) && fs.existsSync(stampFile) && fs.readFileSync(stampFile, 'utf8') === stamp) return;
  console.error('Compiling the native codec...');
  const mains = sourcesIn(ADDON_FOLDERS.filter((folder) => folder !== 'codec'))
    .filter((path) => path.endsWith('.cc'))
    .map((path) => join(root, path));
  const inC = libraries.flatMap(({ folder, flags: own }) =>
    fs
      .readdirSync(folder, { recursive: true, encoding: 'utf8' })
      .filter((path) => path.endsWith('.c'))
      .map((path) => [join(folder, path), ...own]),
  );
  await compile({ cxx: compiler, arch, mains, inC, output, flags });
  fs.writeFileSync(stampFile, stamp);
}

if (process.argv[1] && fs.realpathSync(process.argv[1]) === fileURLToPath(import.meta.url)) {
  const [arch = process.arch, output = OWN_ADDON] = process.argv.slice(2);
  if (output !== OWN_ADDON || !installPrebuilt())
    await buildAddon(arch, output).catch((/** @type {unknown} */ error) => {
      console.error(`The native codec did not build with '${compiler}'. Install g++ or clang++, or set CXX.`);
      console.error(error instanceof Error ? error.message : error);
      process.exitCode = 1;
    });
}
