// Runs in a pod: commits rows to SQLite for ever, and checks all of them from the device. Any error ends it.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { writeSync } from 'node:fs';
import { DatabaseSync } from 'node:sqlite';
import { setTimeout } from 'node:timers/promises';

const PATH = '/data/rows.db';
const say = (text) => writeSync(1, `${text}\n`);
const contentOf = (id) => createHash('shake256', { outputLength: 6000 }).update(String(id)).digest();

for (let rows; ;) {
  // Otherwise the check would read only the page cache.
  if (rows !== undefined) execFileSync('dd', [`if=${PATH}`, 'iflag=nocache', 'count=0', 'status=none']);
  const database = new DatabaseSync(PATH);
  database.exec('pragma synchronous = extra; create table if not exists rows (id integer primary key, content blob)');
  assert.equal(database.prepare('pragma integrity_check').get().integrity_check, 'ok');
  let found = 0;
  for (const { id, content } of database.prepare('select * from rows order by id').iterate())
    assert.ok(id === ++found && contentOf(id).equals(content), `row ${found} is wrong`);
  assert.equal(found, (rows ??= found));
  say(`verified ${rows}`);
  for (const last = rows + 10; rows < last; await setTimeout(200)) {
    database.prepare('insert into rows values (?, ?)').run(++rows, contentOf(rows));
    say(`committed ${rows}`);
  }
  database.close();
}
