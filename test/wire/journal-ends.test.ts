// Appends that the addon answers by itself, and the simulation's model of that, under one set of tests.
import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { APPEND, encodeEntry, lengthOf, splitEntries } from '../../src/protocol/journal-methods.js';
import { poll } from '../../src/system/clock.js';
import { range } from '../../src/system/collections.js';
import { Fault } from '../../src/system/fault.js';
import { realSystem } from '../../src/system/system.js';
import { frameHead } from '../../src/wire/framing.js';
import { Peers } from '../../src/wire/peers.js';
import { Service } from '../../src/wire/server.js';
import { TlsNetwork } from '../../src/wire/tls.js';
import { FACTOR, spoiltBytes, TIMEOUT_MS } from '../fuzz/mutation.js';
import { idOf } from '../support/pools.js';
import { eventually, expectSameBytes, scratch } from '../support/scratch.js';
import { seeded } from '../support/seeded.js';
import { Process, Simulation } from '../support/simulation.js';
import { ours, secureSocket } from '../support/wire.js';

const [disk, run] = [idOf('disk'), idOf('run')];
const CALL = { disk, volume: idOf('volume'), member: `${run}000000000001`, run, pool: idOf('pool'), epoch: 3 };
const IS_LINUX = process.platform === 'linux';
const [FIRST, START] = [7, 4096];
const entriesOf = (index, ...lengths) =>
  lengths.map((length, at) => encodeEntry(index + at, [Buffer.alloc(length, index)]));

/** A server with one lent end. Its service refuses the appends that reach it. */
async function serving({ system, network }, fileName, { mayAppend = true, mode = 'update' } = {}) {
  const [table, service] = [network.newBlockTable(), new Service(system)];
  await (await system.files.open(fileName, 'create')).close();
  const file = await system.files.open(fileName, mode);
  table.journalEnds.mayAppend = () => mayAppend;
  const offer = {
    file,
    fileName,
    next: FIRST,
    positionBytes: START,
    smallBytes: 8192,
    smallLimitBytes: START + 50_000,
  };
  const loan = table.journalEnds.lend(disk, CALL, offer);
  await file.close();
  service.on(APPEND, () => Promise.reject(new Fault('Conflict', 'handed over')));
  const listener = await network.listen('127.0.0.1', 0, service.accept, table);
  const peers = new Peers(system, network);
  const append = (index, body, call = CALL) =>
    peers.call(`127.0.0.1:${listener.port}`, APPEND, { index, ...call }, { body }).then(
      () => 'answered',
      ({ message }) => message,
    );
  const settle = () => (loan.recall(), poll(system.clock, { everyMs: 5, forMs: 10_000 }, loan.settle));
  const stored = async () => (await system.files.read(fileName)).subarray(START);
  const close = () => (peers.close(), listener.close());
  return { ends: table.journalEnds, port: listener.port, append, settle, stored, close };
}

async function inAddon(scenario, { isUnwritable, ...options } = {}) {
  const cluster = { system: realSystem(), network: new TlsNetwork(() => ours) };
  // Memory syncs in time, however busy the machine's disk is.
  const server = await serving(cluster, join(scratch(onTestFinished, '/dev/shm'), 'copy'), {
    ...options,
    mode: isUnwritable ? 'read' : 'update',
  });
  onTestFinished(server.close);
  await scenario(server);
}

function inModel(scenario, { isUnwritable, ...options } = {}) {
  const simulation = new Simulation(1);
  simulation.disk('host').failing = isUnwritable && /write/;
  return simulation.run(async () => scenario(await serving(new Process(simulation, 'host'), '/copy', options)));
}

describe.each([...(IS_LINUX ? [['the addon', inAddon]] : []), ['the model', inModel]])('%s', (_, within) => {
  test('appends entries that go on from the end, counts them, and takes none once the end is recalled', () =>
    within(async ({ ends, append, settle, stored }) => {
      const bodies = [entriesOf(7, 4096), entriesOf(8, 0, 100, 5000), entriesOf(11, 300_000)];
      for (const [at, index] of [7, 8, 11].entries()) expect(await append(index, bodies[at])).toBe('answered');
      expect(await settle()).toEqual({ next: 12, positionBytes: START + lengthOf(bodies.flat()) });
      expect(await append(12, entriesOf(12, 10_000))).toBe('handed over');
      expectSameBytes(await stored(), Buffer.concat(bodies.flat()));
      expect([ends.appendsOn(disk).requests, ends.appendsOn(idOf('other')).requests]).toEqual([3, 0]);
    }));

  test('hands over, and writes nothing of, any other append', () =>
    within(async ({ append, settle, stored }) => {
      const [sound] = entriesOf(7, 100);
      const wrong = [
        [6, entriesOf(6, 100)],
        [8, entriesOf(8, 100)],
        [7, entriesOf(8, 100)],
        [7, [sound, sound]],
        [7, [sound, Buffer.alloc(1)]],
        [7, [sound.subarray(0, -1)]],
        [7, [Buffer.from(sound).fill(0, 50, 51)]],
        [7, []],
        [7, entriesOf(7, 600_000)],
        [7, [sound], { ...CALL, run: idOf('earlier') }],
        [7, [sound], { ...CALL, epoch: 4 }],
      ];
      for (const each of wrong) expect(await append(...each)).toBe('handed over');
      expect([await settle(), (await stored()).length]).toEqual([{ next: FIRST, positionBytes: START }, 0]);
    }));

  test('takes small appends only up to their limit, and one of two that come at once', () =>
    within(async ({ append, settle }) => {
      const both = await Promise.all([append(7, entriesOf(7, 45_000)), append(7, entriesOf(7, 45_000))]);
      expect(both).toEqual(['answered', 'handed over']);
      const outcomes = [];
      for (const [index, length] of [
        [8, 4000],
        [9, 4000],
        [9, 9000],
      ])
        outcomes.push(await append(index, entriesOf(index, length)));
      expect([outcomes, (await settle()).next]).toEqual([['answered', 'handed over', 'answered'], 10]);
    }));

  test('answers no append of a caller that may not append', () =>
    within(async ({ append }) => expect(await append(7, entriesOf(7, 100))).toBe('handed over'), { mayAppend: false }));

  test('hands over an append that fails, takes no more, and says what failed', () =>
    within(
      async ({ append, settle }) => {
        expect([await append(7, entriesOf(7, 100)), await append(7, entriesOf(7, 100))]).toEqual(
          Array(2).fill('handed over'),
        );
        expect(await settle()).toMatchObject({ next: FIRST, failure: { step: 'write', fault: { code: 'Failed' } } });
      },
      { isUnwritable: true },
    ));
});

test.runIf(IS_LINUX)('an append that is slow to arrive gets heartbeats, and goes to the service', () =>
  inAddon(async (server) => {
    const [body, socket] = [entriesOf(FIRST, 10_000), secureSocket(server)];
    const frame = Buffer.concat([
      frameHead({ id: 0, method: APPEND.name, params: { index: FIRST, ...CALL } }, body),
      ...body,
    ]);
    let heard = '';
    await once(
      socket.on('data', (data) => (heard += data)),
      'secureConnect',
    );
    await pause(50);
    socket.write(frame.subarray(0, 5000));
    await eventually(() => heard).toContain('{}');
    socket.write(frame.subarray(5000));
    await eventually(() => heard).toContain('handed over');
  }),
);

test.runIf(IS_LINUX)(
  'no spoilt request ends the addon, or leaves anything in the file but sound entries in their order',
  () =>
    inAddon(async (server) => {
      const random = seeded('fuzz');
      for (const round of range(200 * FACTOR)) {
        const index = FIRST + server.ends.appendsOn(disk).requests;
        const body = entriesOf(index, 8192 + random.below(100));
        const header = { id: random.pick([0, 10 ** 14]), method: APPEND.name, params: { index, ...CALL } };
        const valid = Buffer.concat([frameHead(header, body), ...body]);
        const socket = secureSocket(server);
        await once(socket, 'secureConnect');
        await pause(2);
        socket.write(round % 10 === 0 ? valid : spoiltBytes(random, valid, 300));
        // One that is cut short gets no answer.
        await Promise.race([once(socket, 'data'), once(socket, 'close'), pause(20)]).catch(() => undefined);
        socket.destroy();
      }
      const [{ next }, stored] = [await server.settle(), await server.stored()];
      const entries = splitEntries(stored, FIRST);
      expect([entries.length, lengthOf(entries), next > FIRST]).toEqual([next - FIRST, stored.length, true]);
    }),
  TIMEOUT_MS,
);
