// The fixtures are local pools as released versions left them, less their keys. Never regenerate one.
import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import * as z from 'zod';
import { EXPORT } from '../../src/csi/engine-host/engines.js';
import { IDENTITY, PORT } from '../../src/local/directory.js';
import { RecordFormat } from '../../src/protocol/record-format.js';
import { AGENT_STATE } from '../../src/repair-agent/agent-state.js';
import { range } from '../../src/system/collections.js';
import { ok, serving } from '../support/cli.js';
import { NbdClient } from '../support/nbd-client.js';
import { expectSameBytes, scratch } from '../support/scratch.js';
import { seeded } from '../support/seeded.js';

async function resume(fixture) {
  const dir = scratch();
  cpSync(`test/fixtures/formats/${fixture}`, dir, { recursive: true });
  onTestFinished(() => ok(['local', 'down', dir]));
  await ok(['local', 'up', dir]);
  return dir;
}

test.each([1, 2])('a stored file of format %i opens whole, with a zone down too', async (format) => {
  const dir = await resume(`objects-${format}`);
  expect(JSON.parse(await ok(['status', '--local', dir, '-o', 'json']))).toMatchObject({
    stripes: 1,
    missingBlocks: 0,
    repair: { rebuiltBytes: 0 },
  });
  await ok(['local', 'kill', dir, 'zone-1']);
  expect(await ok(['get', 'kept', '-', '--local', dir])).toBe(
    range(3000)
      .map((line) => `${line + 1}\n`)
      .join(''),
  );
});

test.runIf(process.platform === 'linux')(
  'a crashed volume of format 1 resumes with its checkpoint, journal and local file; so does its snapshot',
  async () => {
    const dir = await resume('volume-1');
    // The engine's files are good only in the boot that wrote them.
    const path = join(dir, 'engines/v', readdirSync(join(dir, 'engines/v'))[0], 'state');
    const format = new RecordFormat('engine', 1, z.looseObject({}));
    writeFileSync(
      path,
      format.encode({
        ...format.decode(readFileSync(path), path),
        boot: readFileSync('/proc/sys/kernel/random/boot_id', 'utf8'),
      }),
    );
    await ok(['volume', 'create', 'clone', '--from', 's', '--local', dir]);
    for (const [name, bytes] of [
      ['v', [1, 2, 3, 0]],
      ['clone', [1, 1, 0, 0]],
    ]) {
      await serving([name, '--socket', join(dir, name), '--local', dir]);
      const content = await (await NbdClient.open(join(dir, name))).read(0, 4 * 4096);
      expect(content.equals(Buffer.concat(bytes.map((byte) => Buffer.alloc(4096, byte))))).toBe(true);
    }
  },
);

test('a crashed volume of format 2 opens with its checkpoint and journal, and so does its snapshot', async () => {
  const dir = await resume('volume-2');
  await ok(['volume', 'create', 'clone', '--from', 's', '--local', dir]);
  for (const [name, bytes] of [
    ['clone', [1, 1, 0]],
    ['v', [1, 2, 0]],
  ]) {
    await serving([name, '--force', '--socket', join(dir, name), '--local', dir]);
    const content = await (await NbdClient.open(join(dir, name))).read(0, 3 * 4096);
    expect(content.equals(Buffer.concat(bytes.map((byte) => Buffer.alloc(4096, byte))))).toBe(true);
  }
});

test('crashed volumes of LZ4, and of zstd with encryption, open with their frames; so do their snapshots', async () => {
  const dir = await resume('frames-2');
  writeFileSync(join(dir, 'key'), 'sésame');
  const key = ['--key-file', join(dir, 'key')];
  for (const name of ['v', 'locked'])
    await ok(['volume', 'create', `${name}-clone`, '--from', `of-${name}`, '--local', dir]);
  for (const [name, second, flags] of [
    ['v', 2, []],
    ['v-clone', 1, []],
    ['locked', 2, key],
    ['locked-clone', 1, key],
  ]) {
    await serving([name, '--force', '--socket', join(dir, name), '--local', dir, ...flags]);
    const content = await (await NbdClient.open(join(dir, name))).read(0, 3 * 4096);
    expectSameBytes(
      content,
      Buffer.concat([Buffer.alloc(4096, 1), Buffer.alloc(4096, second), seeded('frames').bytes(4096)]),
    );
  }
});

test('disks with a catalog and a scrub record of format 1 are recovered, with nothing else left', async () => {
  const dir = scratch();
  cpSync('test/fixtures/formats/disks-1', dir, { recursive: true });
  onTestFinished(() => ok(['local', 'down', dir]));
  const json = async (command) => JSON.parse(await ok([command, '--local', dir, '-o', 'json']));
  // Only the catalog knows of a volume that was never opened.
  expect((await json('recover')).pools).toMatchObject([
    { pool: 'main', volumes: [{ name: 'unopened', size: 1 << 20 }], objects: ['kept'] },
  ]);
  expect(await ok(['get', 'kept', '-', '--local', dir])).toBe('kept\n');
  // The catalog's pool has scrub.every 0, so no new pass replaces this record, whatever today's date is.
  expect((await json('status')).scrub).toMatchObject({
    checkedBytes: 12 * 4096,
    finished: expect.stringMatching(/^2026-12-23/),
  });
});

test.each([
  [
    'agent',
    AGENT_STATE,
    { disks: [{ path: '/disk', id: 'a'.repeat(24), filesystem: 'ef53-1' }], port: 7420, peers: { n: '10.0.0.1:7420' } },
  ],
  ['export', EXPORT, { volume: 'v' }],
  ['identity', IDENTITY, { ca: 'an authority', cert: 'a certificate', key: 'a key' }],
  ['port', PORT, 40_000],
])('the %s record of format 1 is read', (name, format, content) => {
  expect(format.decode(readFileSync(`test/fixtures/formats/records-1/${name}`), name)).toEqual(content);
});
