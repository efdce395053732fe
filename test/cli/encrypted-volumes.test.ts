// Compression and encryption from the command line, on real processes and files.
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { localPool, serving } from '../support/cli.js';
import { TELLTALE, textBytes } from '../support/contents.js';
import { NbdClient } from '../support/nbd-client.js';
import { expectSameBytes } from '../support/scratch.js';
import { seeded } from '../support/seeded.js';

test('an encrypted volume is made, refuses other keys, gets a new one, is cloned, and leaves no plaintext', async () => {
  const pool = await localPool({ code: { zones: 3 }, maxBlocksPerNode: 4 }, ['--nodes-per-zone', '1']);
  const [key, other] = [pool.write('a $key', 'sésame\n'), pool.write('other', seeded(1).bytes(32))];
  const [socket, content] = [join(pool.root, 'socket'), textBytes(seeded(2), 2 << 20)];
  const serve = (name, ...flags) => serving([name, '--socket', socket, '--local', pool.dir, ...flags]);
  const stop = (child) => (child.kill(), child.done);
  const refusalOf = async (...args) => {
    const { code, stderr } = await pool.run(args);
    return `${code} ${stderr}`;
  };

  expect(await refusalOf('volume', 'create', 'v', '--size', '8Mi', '--key-file', '/dev/zero')).toMatch(/^2 .*too long/);
  expect(await refusalOf('volume', 'create', 'v', '--size', '8Mi', '--compression', 'gzip')).toMatch(
    /^2 .*none, lz4, zstd/,
  );
  await pool.ok('volume', 'create', 'v', '--size', '8Mi', '--compression', 'lz4', '--key-file', key);
  await expect(serve('v')).rejects.toThrow(/volume v is encrypted, and no passphrase was given/);
  await expect(serve('v', '--key-file', other)).rejects.toThrow(/passphrase is not the one/);
  const first = await serve('v', '--key-file', pool.write('from Notepad', Buffer.from('\uFEFFsésame\r\n', 'utf16le')));
  const client = await NbdClient.open(socket);
  await client.write(0, content);
  await client.flush();
  const files = readdirSync(pool.dir, { recursive: true }).map((path) => join(pool.dir, path));
  const isPlain = (path) =>
    statSync(path, { throwIfNoEntry: false })?.isFile() && readFileSync(path).includes(TELLTALE);
  expect(files.filter(isPlain)).toEqual([]);
  await stop(first);

  const [listed] = await pool.json('volume', 'list');
  expect(listed).toMatchObject({ compression: 'lz4', encrypted: true, logicalBytes: content.length, garbageBytes: 0 });
  expect(listed.compressedBytes).toBeLessThan(0.9 * content.length);
  expect(await pool.json('volume', 'set', 'v', '--compression', 'zstd')).toMatchObject({ compression: 'zstd' });
  await pool.ok('volume', 'rekey', 'v', '--key-file', key, '--new-key-file', other);
  await pool.ok('snapshot', 'create', 's', '--volume', 'v');
  expect(await refusalOf('volume', 'create', 'clone', '--from', 's', '--key-file', key)).toMatch(
    /^2 .*passphrase is not/,
  );
  expect(await pool.json('volume', 'create', 'clone', '--from', 's')).toMatchObject({ encrypted: true });
  await serve('clone', '--key-file', other);
  expectSameBytes(await (await NbdClient.open(socket)).read(0, content.length), content);
});
