// The read cache of `unilrc volume serve`, with real processes and files.
import { randomBytes } from 'node:crypto';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { range } from '../../src/system/collections.js';
import { localPool, serving } from '../support/cli.js';
import { NbdClient } from '../support/nbd-client.js';
import { expectSameBytes } from '../support/scratch.js';

test('a cache directory spares the next process its reads from other zones, and bad flags are refused', async () => {
  const pool = await localPool({ code: { zones: 3 }, maxBlocksPerNode: 4 }, ['--nodes-per-zone', '1']);
  await pool.ok('volume', 'create', 'v', '--size', '8Mi');
  const [socket, directory, content] = [join(pool.root, 's'), join(pool.root, "a cache's $HOME"), randomBytes(8 << 20)];
  const flags = ['v', '--socket', socket, '--local', pool.dir];
  /** Returns the bytes that were read from other zones. */
  const served = async (use, ...more) => {
    const crossed = async () => (await pool.json('status')).crossZoneBytes.read;
    const [before, engine] = [await crossed(), await serving([...flags, '--zone', 'zone-1', ...more])];
    const client = await NbdClient.open(socket);
    await use(client).finally(client.close);
    engine.kill('SIGTERM');
    await engine.done;
    return (await crossed()) - before;
  };
  const readSome = async (client) => {
    for (const offset of range(200).map((index) => index * 40_960)) {
      expectSameBytes(await client.read(offset, 4096), content.subarray(offset, offset + 4096));
      await pause(2);
    }
  };
  await served((client) => client.write(0, content));
  const cache = ['--cache-dir', directory, '--cache-size', '16Mi'];
  const [cold, warm] = [await served(readSome, ...cache), await served(readSome, ...cache)];
  expect([cold > 100 * 4096, warm < cold / 2]).toEqual([true, true]);
  expect(await served(readSome, ...cache, '--cache-size', '0')).toBeGreaterThan(warm);
  expect(statSync(join(directory, 'reads-1.cache')).size).toBe(0);

  for (const [flag, value, words] of [
    ['--cache-size', 'lots', 'number of bytes'],
    ['--cache-dir', '', 'must name a directory'],
    ['--cache-dir', join(pool.file, 'below'), 'below'],
  ])
    expect((await pool.run(['volume', 'serve', 'v', '--socket', socket, flag, value])).stderr).toContain(words);
});
