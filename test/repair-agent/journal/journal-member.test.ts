// The rules that a journal member keeps, on a real disk.
import { readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { LiveLists } from '../../../src/pool/lists/live-lists.js';
import { encodeEntry } from '../../../src/protocol/journal-methods.js';
import { versionOf } from '../../../src/protocol/live-list.js';
import { StripeSet } from '../../../src/protocol/stripe-set.js';
import { DataDisk } from '../../../src/repair-agent/disk/data-disk.js';
import { Journals } from '../../../src/repair-agent/journal/journals.js';
import { range } from '../../../src/system/collections.js';
import { realSystem } from '../../../src/system/system.js';
import { idOf, POOL_ID } from '../../support/pools.js';
import { scratch } from '../../support/scratch.js';

const runOf = (epoch, restarts = 0) => [epoch, restarts, 0].map((part) => String(part).padStart(8, '0')).join('');
const [FIRST, RESTARTED, SECOND] = [runOf(1), runOf(1, 1), runOf(2)];
const volume = idOf('volume');
const MEMBER = versionOf(FIRST, 1);
const entries = (from, to) =>
  Buffer.concat(range(to - from).map((index) => encodeEntry(from + index, [Buffer.alloc(100, index)])));

async function member() {
  const [system, root, lists] = [realSystem(), scratch(), new LiveLists()];
  const disk = await DataDisk.open(system, root);
  let journals;
  const restart = () => {
    journals?.close();
    journals = new Journals(system, system.files, disk, POOL_ID, lists);
  };
  restart();
  onTestFinished(() => journals.close());
  const as = (run, id = MEMBER) => {
    const use = (work) => journals.use({ volume, member: id, run }, work);
    const piece = (from, to, more) =>
      use((it) =>
        it.replace(run, { transfer: 1, first: 0, index: from, last: true, create: false, ...more }, entries(from, to)),
      );
    return {
      piece,
      create: (to) => piece(0, to, { create: true }),
      append: (from, to) => use((it) => it.append(run, from, entries(from, to))),
      fence: () => use((it) => it.fence(run)),
      probe: () => use((it) => it.probe(run)),
    };
  };
  await as(FIRST).create(2);
  const publish = (run, count, journal) => {
    lists.add({
      owner: volume,
      version: versionOf(run, count),
      watermark: { run, seq: 0 },
      live: StripeSet.EMPTY,
      journal,
    });
    return journals.sweep();
  };
  return { as, restart, publish, copy: join(root, 'pools', POOL_ID, 'journals', volume, MEMBER, 'copy') };
}

const refusal = (promise) =>
  promise.then(
    () => 'accepted',
    ({ code }) => code,
  );

test('a fence carries the whole run, and outlasts the agent', async () => {
  const { as, restart } = await member();
  await as(RESTARTED).fence();
  restart();
  for (const late of [as(FIRST).append(2, 3), as(FIRST).fence(), as(FIRST).create(9)])
    expect(await refusal(late)).toBe('Fenced');
});

test("a member holds a prefix with no gaps, all of one run's writing", async () => {
  const { as } = await member();
  expect(await refusal(as(FIRST).append(3, 4))).toBe('Conflict');
  await as(FIRST).append(1, 4);
  expect(await refusal(as(SECOND).append(4, 5))).toBe('Conflict');
  expect(await as(SECOND).fence()).toMatchObject({ run: FIRST, next: 4 });
});

test('a taker that crashes after recommitting four of seven entries leaves the old copy and its run', async () => {
  const { as, restart } = await member();
  await as(FIRST).append(2, 7);
  await as(SECOND).piece(0, 4, { last: false });
  restart();
  expect(await refusal(as(SECOND).piece(4, 7))).toBe('Conflict');
  expect(await as(runOf(3)).fence()).toMatchObject({ run: FIRST, next: 7 });
});

test('a delayed create does not shorten a copy, or revive one that is damaged', async () => {
  const { as, restart, copy } = await member();
  await as(FIRST).append(2, 5);
  await as(FIRST).create(2);
  expect(await as(FIRST).fence()).toMatchObject({ next: 5 });
  rmSync(copy);
  restart();
  expect(await refusal(as(FIRST).create(2))).toBe('Damaged');
});

test('neither an append nor a later copy makes a journal', async () => {
  const { as } = await member();
  const stranger = as(FIRST, versionOf(FIRST, 2));
  expect([await refusal(stranger.append(0, 1)), await refusal(stranger.piece(0, 1))]).toEqual(['NotFound', 'NotFound']);
});

test("a delayed drop spares the successor's journal, and a delayed create does not undo a drop", async () => {
  const { as, publish } = await member();
  const successor = as(SECOND, versionOf(SECOND, 1));
  await successor.create(3);
  expect(await publish(FIRST, 5, [])).toBe(1);
  expect(await successor.fence()).toMatchObject({ next: 3 });
  expect(await refusal(as(FIRST).create(2))).toBe('Deleted');
});

test('a torn append is cut off, but damage to what was acknowledged is reported', async () => {
  const { as, restart, copy } = await member();
  const end = 4096 + entries(0, 4).length;
  await as(FIRST).append(2, 4);
  truncateSync(copy, end - 10);
  restart();
  expect(await as(FIRST).fence()).toMatchObject({ next: 3 });
  await as(FIRST).append(3, 4);
  await as(FIRST).probe();
  writeFileSync(copy, readFileSync(copy).fill(0xee, end - 1, end));
  expect(await refusal(as(SECOND).fence())).toBe('Damaged');
});

test('small appends land in zeros written ahead, and an entry that outlived a torn one never comes back', async () => {
  const { as, restart, copy } = await member();
  await as(FIRST).append(2, 3);
  const { length } = readFileSync(copy);
  await as(FIRST).append(3, 6);
  expect(readFileSync(copy)).toHaveLength(length);
  const torn = 4096 + entries(0, 3).length;
  writeFileSync(copy, readFileSync(copy).fill(0, torn, torn + 16));
  restart();
  expect(await as(FIRST).fence()).toMatchObject({ next: 3 });
  expect(readFileSync(copy)).toHaveLength(torn);
  await as(FIRST).append(3, 4);
  restart();
  expect(await as(FIRST).fence()).toMatchObject({ next: 4 });
});
