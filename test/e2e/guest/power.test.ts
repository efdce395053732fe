// Cuts the guest's power under PostgreSQL and fsx, and checks all that they had been told was safe.
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { succeed } from '../../support/cli.js';
import { cleanups, scratch } from '../../support/scratch.js';
import { guestBed, inTime } from './guest.js';

const POSTGRES = join('/usr/lib/postgresql', readdirSync('/usr/lib/postgresql').sort().at(-1), 'bin');
const FSX = (await succeed('sh', ['-c', 'command -v fsx'])).trim();
const AS_POSTGRES = 'setpriv --reuid=postgres --regid=postgres --clear-groups';
const CUTS = 2;

const cleanup = cleanups();
let guest, create, ownerOf, shared;

beforeAll(async () => {
  // The guest would take minutes over initdb, and it sees this directory.
  shared = scratch(cleanup.add);
  await succeed('sh', ['-ec', `chown postgres .; ${AS_POSTGRES} ${POSTGRES}/initdb -k -N --wal-segsize=1 data`], {
    cwd: shared,
  });
  writeFileSync(join(shared, 'fsx.toml'), '[weights]\nfsync = 2\nfdatasync = 2\npunch_hole = 1\nposix_fallocate = 1\n');
  ({ guest, create, ownerOf } = await guestBed(cleanup.add));
  await guest.boot();
});
afterAll(cleanup.run);

const psql = ({ port }) => `${POSTGRES}/psql -h 127.0.0.1 -p ${port} -U postgres -qAt -v ON_ERROR_STOP=1`;
const sql = (volume, text) => guest.sh(`${psql(volume)} <<'END'\n${text}\nEND`);

function startPostgres({ path, port }) {
  // With so few buffers and so little log, pages are written and checkpoints made all the time.
  const settings = `-p ${port} -k '' -B 128 -c max_wal_size=4MB -c min_wal_size=2MB -c autovacuum=off`;
  return guest.sh(`cd /; rm -f ${path}/data/postmaster.pid
    ${AS_POSTGRES} setsid ${POSTGRES}/pg_ctl start -t 600 -D ${path}/data -l ${path}/data/log -o "${settings}" >/dev/null`);
}

/** Each transaction adds a row, and moves money between two accounts. psql prints a number once it is committed. */
const transactions = (volume) =>
  guest.launch(`yes "with moved as (update accounts set balance = balance + case id when pair.a then 7 else -7 end
      from (select 1 + (random() * 999)::int as a, 1001 + (random() * 999)::int as b) pair where id in (a, b))
    insert into rows (filler) values (repeat(md5(random()::text), 40)) returning 'committed ' || id;" | ${psql(volume)}`);

/** fsx checks each file as it goes, and that file's checksum is printed once it is synced. */
const exercises = ({ path }, cut) =>
  guest.launch(`cd ${path}; for ((seed = ${cut}000; ; seed++)); do
    ${FSX} -q -f ${shared}/fsx.toml -N 60 -S $seed -P /run fsx.$seed >/dev/null; sync fsx.$seed .; md5sum fsx.$seed; done`);

const linesOf = (running, pattern) => running.text().match(pattern) ?? [];
const [COMMITS, SUMS] = [/(?<=^committed )\d+(?=\n)/gm, /^\w{32} {2}fsx\.\d+\n/gm];

async function checkFilesystem(volume) {
  await volume.down();
  const raw = guest.volume({ volume_id: volume.name }, 'block');
  await raw.up();
  await guest.sh(`${volume.type === 'xfs' ? 'xfs_repair -n' : 'e2fsck -fn'} ${raw.path}`);
  await raw.down();
}

test.each(['nbd', 'loop'])(
  'on %s, ext4 and xfs keep what PostgreSQL and fsx had synced',
  { timeout: 1_800_000 },
  async (attach) => {
    guest.showLogsOnFailure();
    const volumes = [];
    for (const [index, type] of ['ext4', 'xfs'].entries()) {
      const volume = {
        ...(await create(`${type}-${attach}`, type, { attach })),
        port: 5000 + index,
        ids: [],
        sums: [],
      };
      await volume.up();
      await guest.sh(`cp -a ${shared}/data ${volume.path}; sync -f ${volume.path}`);
      await startPostgres(volume);
      await sql(
        volume,
        `create table rows (id serial primary key, filler text); create extension amcheck;
      create table accounts (id int primary key, balance int); insert into accounts select generate_series(1, 2000), 0;`,
      );
      volumes.push(volume);
    }
    for (let cut = 1; cut <= CUTS; cut++) {
      const loads = volumes.map((volume) => ({ volume, rows: transactions(volume), files: exercises(volume, cut) }));
      const ends = loads.flatMap(({ rows, files }) => [rows.done, files.done]);
      const isBusy = ({ rows, files }) => linesOf(rows, COMMITS).length >= 200 && linesOf(files, SUMS).length >= 5;
      await Promise.race([inTime(() => loads.every(isBusy)).toBe(true), ...ends]);
      await guest.cutPower();
      for (const end of ends) await expect(end).rejects.toThrow('the guest is off');
      await guest.boot();
      for (const { volume, rows, files } of loads) {
        volume.ids.push(...linesOf(rows, COMMITS));
        volume.sums.push(...linesOf(files, SUMS));
        await volume.up();
        await checkFilesystem(volume);
        await volume.up();
        expect((await ownerOf(volume)).device).toBe(attach);
        await guest.sh(`cd ${volume.path}; md5sum --check --quiet <<END\n${volume.sums.join('')}END`);
        await startPostgres(volume);
        const found = await sql(
          volume,
          `select count(*) from rows where id in (${volume.ids.join()}) and length(filler) = 1280;
        select sum(balance), count(*) from accounts;
        select count(bt_index_check(name::regclass, true)) from unnest('{rows_pkey,accounts_pkey}'::text[]) name;`,
        );
        expect(found).toBe(`${volume.ids.length}\n0|2000\n2`);
      }
    }
    for (const volume of volumes) {
      await guest.sh(`cd /; ${AS_POSTGRES} ${POSTGRES}/pg_ctl stop -t 600 -D ${volume.path}/data
      ${POSTGRES}/pg_checksums --check -D ${volume.path}/data`);
      await volume.down();
      console.log(`${volume.name}: ${volume.ids.length} commits and ${volume.sums.length} files outlived ${CUTS} cuts`);
    }
  },
);
