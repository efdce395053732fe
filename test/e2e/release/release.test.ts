// The release's steps, and what they make. The tests follow each other, and share one registry.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { launch, ROOT, succeed } from '../../support/cli.js';
import { freePort } from '../../support/free-port.js';
import { poolYaml } from '../../support/pools.js';
import { cleanups, scratch } from '../../support/scratch.js';

const { version } = JSON.parse(readFileSync('package.json', 'utf8'));
const OUT = join(ROOT, 'build/release');
const cleanup = cleanups();
let root, host, env, image;

const run = (line, ...more) => succeed(line.split(' ')[0], [...line.split(' ').slice(1), ...more], { env });

beforeAll(async () => {
  root = scratch(cleanup.add);
  host = `127.0.0.1:${await freePort()}`;
  image = `${host}/team/unilrc:${version}`;
  const files = {
    'registry.yaml': JSON.stringify({
      version: 0.1,
      storage: { filesystem: { rootdirectory: root } },
      http: { addr: host },
    }),
    // The sidecars' registry is this one too, so nothing leaves the machine.
    'registries.conf': `[[registry]]\nlocation = "${host}"\ninsecure = true\n[[registry]]\nprefix = "registry.k8s.io"\nlocation = "${host}"\ninsecure = true\n`,
    'storage.conf': `[storage]\ndriver = "vfs"\ngraphroot = "${root}/graph"\nrunroot = "${root}/run"\n`,
  };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(root, name), text);
  const registry = launch('docker-registry', ['serve', join(root, 'registry.yaml')]);
  cleanup.add(() => (registry.kill('SIGKILL'), registry.done));
  await vi.waitFor(() => fetch(`http://${host}/v2/`), 30_000);
  env = {
    ...process.env,
    REGISTRY: `${host}/team`,
    BASE: `${host}/base:1`,
    BUILDAH_ISOLATION: 'chroot',
    CONTAINERS_REGISTRIES_CONF: join(root, 'registries.conf'),
    CONTAINERS_STORAGE_CONF: join(root, 'storage.conf'),
  };
  await succeed('mount', ['--bind', env.CONTAINERS_REGISTRIES_CONF, '/etc/containers/registries.conf']);
  for (const arch of ['amd64', 'arm64']) {
    const container = (await run(`buildah from --arch ${arch} scratch`)).trim();
    await run(`buildah add ${container}`, process.env.RELEASE_BASES + arch, '/');
    await run(`buildah config --arch ${arch} --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin ${container}`);
    await run(`buildah commit --rm --manifest bases ${container}`);
  }
  await run(`buildah manifest push --all --rm bases docker://${env.BASE}`);
});
afterAll(cleanup.run);

test('a wrong tag is refused, and so is a sidecar that is not in its registry', async () => {
  await expect(run('scripts/release/check.sh v9.9.9')).rejects.toThrow(`package.json has version ${version}`);
  const { sidecars } = parse(readFileSync('charts/unilrc/values.yaml', 'utf8'));
  for (const name of ['provisioner', 'resizer', 'snapshotter', 'registrar']) {
    await expect(run(`scripts/release/check.sh v${version}`)).rejects.toThrow(`${sidecars[name]} cannot be pulled`);
    await run(`skopeo copy --all docker://${env.BASE} docker://${sidecars[name].replace(/^[^/]+/, host)}`);
  }
  await run(`scripts/release/check.sh v${version}`);
});

test('the image, the chart and install.yaml are built and pushed, and name each other', async () => {
  await run('scripts/release/build.sh');
  await succeed('sha256sum', ['--check', 'SHA256SUMS'], { cwd: OUT });
  await run('scripts/release/push.sh --plain-http');
  const { manifests } = JSON.parse(await run(`skopeo inspect --raw docker://${image}`));
  expect(manifests.map(({ platform }) => platform.architecture)).toEqual(['amd64', 'arm64']);
  const chart = await run(`helm template unilrc oci://${host}/team/charts/unilrc --version ${version} --plain-http`);
  for (const text of [chart, readFileSync(join(OUT, 'install.yaml'), 'utf8')]) {
    const pods = parseAllDocuments(text).flatMap((each) => each.toJS()?.spec?.template?.spec ?? []);
    const images = pods.flatMap(({ containers }) => containers.map((each) => each.image));
    expect([...new Set(images.filter((each) => !each.includes('sig-storage')))]).toEqual([image]);
  }
});

/** Stores a file and reads it back without a zone, which takes the codec, TLS and the disks' code. */
const TOUR = `cd "$0"; head -c 3000000 /dev/urandom >file; trap 'unilrc local down pool' EXIT
  unilrc local up pool -f pool.yaml --nodes-per-zone 1; unilrc --local pool put name file; unilrc local kill pool zone-2
  unilrc --local pool get name copy; test "$(sha256sum <file)" = "$(sha256sum <copy)"; node -p process.arch`;

function tourHome(name) {
  mkdirSync(join(root, name), { mode: 0o777 });
  writeFileSync(join(root, name, 'pool.yaml'), poolYaml({ code: { zones: 3 }, maxBlocksPerNode: 4 }));
  return join(root, name);
}

test.each([
  ['amd64', 'x64'],
  ['arm64', 'arm64'],
])('the image for %s keeps a file through the loss of a zone, and its holder runs', async (arch, nodeArch) => {
  const container = (await run(`buildah from --pull-always --arch ${arch} ${image}`)).trim();
  const inside = `buildah run --user 0 --volume ${tourHome(arch)}:/home ${container} --`;
  expect(await run(`${inside} sh -ec`, TOUR, '/home')).toContain(`\n${nodeArch}\n`);
  expect(await run(`${inside} unilrc-holder exec unilrc --version`)).toBe(`${version}\n`);
});

test('the package installs and runs with no compiler, and compiles if its addon does not load', async () => {
  const cwd = tourHome('user');
  const PATH = [join(cwd, 'node_modules/.bin'), dirname(process.execPath), process.env.PATH].join(':');
  const without = { cwd, env: { ...process.env, PATH, CXX: 'false' } };
  writeFileSync(join(cwd, 'package.json'), '{}');
  await succeed('npm', ['install', '--prefer-offline', join(OUT, `unilrc-${version}.npm.tgz`)], without);
  expect(await succeed('sh', ['-ec', TOUR, cwd], without)).toContain(`\n${process.arch}\n`);
  const installed = join(cwd, 'node_modules/unilrc');
  expect(existsSync(join(installed, 'prebuilds/linux-arm64.node'))).toBe(true);
  writeFileSync(join(installed, `prebuilds/linux-${process.arch}.node`), 'for another C library');
  await expect(succeed('node', [join(installed, 'scripts/build-addon.js')], without)).rejects.toThrow(
    /did not build with 'false'/,
  );
});
