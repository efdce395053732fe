// Reads that are answered with no JavaScript: by the addon on real sockets and files, and by the simulation's model of it.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { decodeSpans, encodeSpans, READ_SPANS } from '../../src/protocol/spans.js';
import { range } from '../../src/system/collections.js';
import { Fault, faultOf } from '../../src/system/fault.js';
import { realSystem } from '../../src/system/system.js';
import { frameHead, parseFrames, Splitter } from '../../src/wire/framing.js';
import { TlsNetwork } from '../../src/wire/tls.js';
import { FACTOR, spoiltBytes, TIMEOUT_MS } from '../fuzz/mutation.js';
import { succeed } from '../support/cli.js';
import { idOf } from '../support/pools.js';
import { eventually, expectSameBytes, scratch } from '../support/scratch.js';
import { seeded } from '../support/seeded.js';
import { Process, Simulation } from '../support/simulation.js';
import { BLOCKS, bytesOf, CONTENT, keyOf, PAGES, randomSpans, serving, spanOf } from '../support/table-server.js';
import { ours, secureSocket } from '../support/wire.js';

async function inAddon(scenario) {
  const server = await serving({ system: realSystem(), network: new TlsNetwork(() => ours) }, scratch());
  onTestFinished(() => server.close());
  const evict = () => execFileSync('dd', [`if=${server.fileName}`, 'iflag=nocache', 'count=0', 'status=none']);
  await scenario(Object.assign(server, { evict }));
}

function inModel(scenario) {
  const simulation = new Simulation(1);
  const process = new Process(simulation, 'host');
  const evict = () => void (simulation.disk('host').slowMs = 1);
  return simulation.run(async () => scenario(Object.assign(await serving(process, '/'), { evict, simulation })));
}

describe.each([
  ['the addon', inAddon],
  ['the model', inModel],
])('%s', (_, within) => {
  test.each(['cached', 'on the disk'])('answers reads of pages that are %s, and counts them', (where) =>
    within(async (server) => {
      const random = seeded(where);
      // A busy machine may take longer over a read than the server waits for.
      let answered = 0;
      for (let left = 30; left > 0; left--) {
        if (where !== 'cached') server.evict();
        const spans = randomSpans(random);
        const body = await server.read(...spans).catch(faultOf);
        if (body instanceof Fault) continue;
        expectSameBytes(body, bytesOf(spans));
        answered++;
      }
      expect(answered).toBeGreaterThan(where === 'cached' ? 29 : 10);
      expect([server.table.totals().requests, server.handedOver]).toEqual([answered, 30 - answered]);
    }),
  );

  test('times the small reads of each disk', () =>
    within(async (server) => {
      const { disk } = spanOf(0, 0, 1);
      for (const pages of [1, 8, 9]) await server.read(spanOf(0, 0, pages));
      const [{ requests, ms }, other] = [disk, idOf('other')].map((each) => server.table.smallReadsOn(each));
      expect([requests, ms <= server.table.totals().ms]).toEqual([2, true]);
      // The addon alone reports waits.
      expect({ waitedMs: 0, ...other }).toEqual({ requests: 0, ms: 0, waitedMs: 0 });
    }));

  test('hands over a read that it cannot answer whole and right', () =>
    within(async (server) => {
      const sound = spanOf(0, 0, 1);
      await server.file.write([Buffer.from('rot')], (PAGES + 7) * 4096 + 100);
      server.table.remove(keyOf(2));
      await server.file.truncate((3 * PAGES + 9) * 4096 + 1);
      const wrong = [spanOf(1, 5, 3), spanOf(2, 0, 1), spanOf(3, 9, 1), spanOf(0, PAGES - 1, 2), spanOf(0, 0, 0)];
      wrong.push(spanOf(BLOCKS, 0, 1), { ...sound, disk: idOf('other') }, spanOf(0, 65_535, 65_535));
      const bodies = [...wrong.map((span) => encodeSpans([sound, span])), encodeSpans(Array(257).fill(sound))];
      bodies.push(encodeSpans(Array(9).fill(spanOf(0, 0, PAGES))), encodeSpans([sound]).subarray(1), Buffer.alloc(0));
      for (const body of bodies) await expect(server.send(body)).rejects.toThrow('handed over');
      // So many spans are read together, past the page cache.
      for (const span of wrong.slice(0, 3))
        await expect(server.read(sound, sound, sound, span)).rejects.toThrow('handed over');
      expectSameBytes(await server.read(sound, spanOf(1, 8, 2)), bytesOf([sound, spanOf(1, 8, 2)]));
    }));

  test("shares a connection with the service's frames, large and small, in both directions", () =>
    within(async (server) => {
      const random = seeded('mixed');
      const work = async () => {
        for (let left = 40; left > 0; left--) {
          const [spans, data] = [randomSpans(random), CONTENT.subarray(0, random.pick([0, 58, 5000, 3 << 20]))];
          if (random.below(20) === 0) server.evict();
          if (random.below(3) === 0) expectSameBytes(await server.echo(Buffer.from(data)), data);
          else
            await server.read(...spans).then(
              (body) => expectSameBytes(body, bytesOf(spans)),
              (error) => expect(error.message).toBe('handed over'),
            );
        }
      };
      await Promise.all(range(12).map(work));
      expect(server.table.totals().requests).toBeGreaterThan(100);
    }));
});

test('the model hands over a read that its disk is slow to answer', () =>
  inModel(async (server) => {
    server.simulation.disk('host').hang = true;
    await expect(server.read(spanOf(0, 0, 1))).rejects.toThrow('handed over');
  }));

test.runIf(process.platform === 'linux')(
  'so does the addon, and every later one at once, until the disk answers again',
  async () => {
    const directory = scratch();
    await succeed('c++', [
      '-x',
      'c',
      '-shared',
      '-fPIC',
      'test/support/hung-reads.c',
      '-o',
      join(directory, 'hung.so'),
    ]);
    const LD_PRELOAD = `${process.env.LD_PRELOAD ?? ''} ${join(directory, 'hung.so')}`;
    const env = { ...process.env, LD_PRELOAD, HUNG_WHILE: join(directory, 'hung') };
    const output = await succeed(process.execPath, ['--import', 'tsx', 'test/support/hung-reader.ts', directory], {
      env,
    });
    expect(JSON.parse(output)).toEqual({ whileHung: Array(3).fill('handed over'), hungReads: 1, afterwards: true });
  },
);

const requestOf = (id, spans) => {
  const body = encodeSpans(spans);
  return Buffer.concat([frameHead({ id, method: READ_SPANS.name, params: {} }, [body]), body]);
};

/** The frames that arrive on a socket of Node's own, but for heartbeats. */
function framesFrom(socket) {
  const frames = [];
  const splitter = new Splitter(parseFrames((frame) => frame.header.id !== undefined && frames.push(frame)));
  socket.on('data', (data) =>
    splitter.pull((into, offset) => {
      const count = data.copy(into, offset);
      data = data.subarray(count);
      return count;
    }),
  );
  return frames;
}

test('the addon takes requests that arrive in any pieces', () =>
  inAddon(async (server) => {
    const [random, socket] = [seeded('pieces'), secureSocket(server).setNoDelay()];
    const [frames, all] = [framesFrom(socket), range(10).map(() => randomSpans(random, 3))];
    for (let rest = Buffer.concat(all.map((spans, id) => requestOf(id, spans))); rest.length > 0;) {
      const piece = rest.subarray(0, 1 + random.below(30));
      rest = rest.subarray(piece.length);
      await new Promise((resolve) => socket.write(piece, () => setTimeout(resolve, 1)));
    }
    await eventually(() => frames.length).toBe(all.length);
    for (const { header, body } of frames) expectSameBytes(body, bytesOf(all[header.id]));
  }));

test('the addon holds a bounded amount for a client that reads nothing, and then answers all', () =>
  inAddon(async (server) => {
    const socket = secureSocket(server);
    socket.write(Buffer.concat(range(200).map((id) => requestOf(id, [spanOf(0, 0, PAGES)]))));
    await eventually(() => server.table.totals().requests + server.handedOver).toBe(200);
    expect(server.table.totals().requests).toBeLessThan(50);
    const frames = framesFrom(socket);
    await eventually(() => new Set(frames.map(({ header }) => header.id)).size).toBe(200);
  }));

test("replies that a disk's thread could not finish reach a client that reads late, with no further request", () =>
  inAddon(async (server) => {
    const [socket, spans] = [secureSocket(server), [spanOf(0, 0, PAGES)]];
    for (const id of range(7)) {
      socket.write(requestOf(id, spans));
      await eventually(() => server.table.totals().requests + server.handedOver).toBe(id + 1);
    }
    await pause(200);
    const frames = framesFrom(socket);
    await eventually(() => frames.length).toBe(7);
    for (const { body } of frames.filter(({ header }) => !header.fault)) expectSameBytes(body, bytesOf(spans));
  }));

test.runIf(process.platform === 'linux')('the addon closes a file with the last of its blocks', () =>
  inAddon(async (server) => {
    const descriptors = () => readdirSync('/proc/self/fd').length;
    const before = descriptors();
    for (const slot of range(BLOCKS - 1)) server.table.remove(keyOf(slot));
    const withOne = descriptors();
    server.table.remove(keyOf(BLOCKS - 1));
    expect([withOne, descriptors()]).toEqual([before, before - 1]);
  }),
);

test(
  'no spoilt request ends the addon, or gets bytes that its spans do not name',
  () =>
    inAddon(async (server) => {
      const random = seeded('fuzz');
      let answered = 0;
      for (let left = 200 * FACTOR; left > 0; left--) {
        const valid = requestOf(random.pick([0, 7, 10 ** 14]), randomSpans(random, 3));
        // Few other changes leave a request that can be answered.
        valid[valid.length - 1 - random.below(5)] ^= 1 << random.below(8);
        const request = random.below(4) === 0 ? valid : spoiltBytes(random, valid, 70);
        const socket = secureSocket(server);
        const frames = framesFrom(socket);
        await once(socket, 'secureConnect');
        socket.write(request);
        // One that is cut short gets no answer.
        await Promise.race([once(socket, 'data'), once(socket, 'close'), pause(20)]).catch(() => undefined);
        socket.destroy();
        for (const { body } of frames.filter(({ header }) => !header.fault)) {
          const named = request.subarray(12 + request.readUInt32BE(4)).subarray(0, request.readUInt32BE(8));
          expectSameBytes(body, bytesOf(decodeSpans(named)));
          answered++;
        }
      }
      expect([answered > 0, server.handedOver > 0]).toEqual([true, true]);
    }),
  TIMEOUT_MS,
);
