// A real PostgreSQL with a table of text, UUIDs and indexes. It listens on a Unix socket alone.
import { execFile } from 'node:child_process';
import { chmodSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { must } from '../src/system/collections.js';
import { needDebianPackages } from './figures.js';
import { withScratch } from './rig.js';

const run = promisify(execFile);
const INSTALLED = '/usr/lib/postgresql';
const ROWS_IN_A_TRANSACTION = 100;

/** Words are drawn from a dictionary by Zipf's law, as in prose. */
const SCHEMA = `
  create table words (rank serial primary key, word text);
  create temporary table dictionary (word text);
  copy dictionary from '/usr/share/dict/american-english';
  insert into words (word) select word from dictionary order by length(word), md5(word);
  create table sentences as
    select n, (select string_agg(word, ' ') from (select floor(100000 ^ random())::int as rank
               from generate_series(1, 8 + n % 12)) picks join words using (rank)) as sentence
    from generate_series(0, 49999) n;
  create unique index on sentences (n);
  create function sentence() returns text language sql volatile
    as 'select sentence from sentences where n = (select floor(random() * 50000)::int)';
  create table notes (id bigint primary key, uuid uuid not null, author uuid not null, changed timestamptz, title text, body text);
  create unique index on notes (uuid);
  create index on notes (author, changed);`;

/** `prefix` goes before each of its programs. */
interface Limit {
  readonly prefix: readonly string[];
  readonly buffersMiB: number;
}

const NO_LIMIT: Limit = { prefix: [], buffersMiB: 256 };

export class Postgres {
  private readonly bin = join(INSTALLED, must(readdirSync(INSTALLED).sort().at(-1)), 'bin');
  readonly data: string;

  private constructor(
    private readonly home: string,
    readonly rows: number,
    private readonly limit: Limit,
  ) {
    this.data = join(home, 'mount', 'data');
  }

  /** The data directory is on a new ext4 on the device, if one is given. */
  static run<T>(
    rows: number,
    device: string | undefined,
    use: (postgres: Postgres) => Promise<T>,
    limit = NO_LIMIT,
  ): Promise<T> {
    needDebianPackages('postgresql', 'wamerican', 'e2fsprogs');
    return withScratch(async (home) => {
      const [postgres, mount] = [new Postgres(home, rows, limit), join(home, 'mount')];
      chmodSync(home, 0o755);
      mkdirSync(mount);
      if (device) await run('mkfs.ext4', ['-q', device]);
      if (device) await run('mount', ['-o', 'discard', device, mount]);
      try {
        await run('chown', ['postgres', home, mount]);
        return await postgres.serving(use);
      } finally {
        if (device) await run('umount', [mount]);
      }
    });
  }

  async load(): Promise<void> {
    await this.sql(SCHEMA);
    await this.sql(`
      insert into notes select n, gen_random_uuid(), md5((n % 50000)::text)::uuid, clock_timestamp(), sentence(), sentence() || '. ' || sentence()
      from generate_series(1, ${this.rows}) n`);
    await this.sql('vacuum analyze');
  }

  /** As many as there are rows, each of a row at random. An update changes an indexed column too. */
  async update(): Promise<void> {
    const script = join(this.home, 'update.sql');
    const ids = `select 1 + floor(random() * ${this.rows})::bigint from generate_series(1, ${ROWS_IN_A_TRANSACTION})`;
    writeFileSync(
      script,
      `update notes set changed = clock_timestamp(), title = sentence() where id = any (array(${ids}));`,
    );
    const transactions = String(Math.ceil(this.rows / ROWS_IN_A_TRANSACTION));
    await this.asOwner('pgbench', '--no-vacuum', '--host', this.home, '--file', script, '--transactions', transactions);
    await this.sql('checkpoint');
  }

  /** pgbench's own tables, in place of `load`. */
  async loadAccounts(): Promise<void> {
    await this.asOwner('pgbench', '--host', this.home, '-i', '--init-steps=dtGvp', `--scale=${this.rows / 100_000}`);
    await this.sql('checkpoint');
  }

  async transactionsPerSecond(builtin: string, clients: number, seconds: number): Promise<number> {
    const flags = [`--builtin=${builtin}`, `--client=${clients}`, `--time=${seconds}`, '--protocol=prepared'];
    const { stdout } = await this.asOwner('pgbench', '--no-vacuum', '--host', this.home, ...flags);
    return Number(must(/^tps = ([\d.]+)/m.exec(stdout))[1]);
  }

  private async serving<T>(use: (postgres: Postgres) => Promise<T>): Promise<T> {
    await this.asOwner('initdb', '--pgdata', this.data, '--encoding', 'UTF8', '--locale', 'C');
    const settings = `-c listen_addresses= -c unix_socket_directories=${this.home} -c max_wal_size=256MB -c shared_buffers=${this.limit.buffersMiB}MB`;
    await this.asOwner(
      'pg_ctl',
      '--pgdata',
      this.data,
      '--options',
      settings,
      '--log',
      join(this.home, 'log'),
      'start',
    );
    try {
      return await use(this);
    } finally {
      await this.asOwner('pg_ctl', '--pgdata', this.data, '--mode', 'immediate', 'stop');
    }
  }

  private sql(text: string): Promise<unknown> {
    return this.asOwner('psql', '--host', this.home, '--set', 'ON_ERROR_STOP=1', '--command', text);
  }

  private asOwner(program: string, ...args: string[]): Promise<{ stdout: string }> {
    const [first, ...rest] = [...this.limit.prefix, 'runuser', '-u', 'postgres', '--', join(this.bin, program)];
    return run(first, [...rest, ...args], { cwd: this.home });
  }
}
