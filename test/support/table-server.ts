// A server with a block table, on a real network or a simulated one.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { pageChecksums } from '../../src/codec/checksum.js';
import { encodeSpans, READ_SPANS, SPAN_KEY_BYTES } from '../../src/protocol/spans.js';
import { bytesIn } from '../../src/protocol/stripe.js';
import { range } from '../../src/system/collections.js';
import { Fault } from '../../src/system/fault.js';
import { method, nothing } from '../../src/wire/method.js';
import { Peers } from '../../src/wire/peers.js';
import { Service } from '../../src/wire/server.js';
import { idOf } from './pools.js';
import { seeded } from './seeded.js';

const ECHO = method('echo', nothing, nothing);
export const [BLOCKS, PAGES] = [4, 256];
export const CONTENT = seeded('blocks').bytes(BLOCKS * PAGES * 4096);
const stripe = { owner: idOf('owner'), run: idOf('run'), seq: 0x01020304 };
export const spanOf = (slot, page, pages) => ({
  disk: idOf('disk'),
  pool: idOf('pool'),
  stripe,
  slot,
  offset: page * 4096,
  length: pages * 4096,
});
export const keyOf = (slot) => encodeSpans([spanOf(slot, 0, 1)]).toString('hex', 0, SPAN_KEY_BYTES);
export const bytesOf = (spans) =>
  Buffer.concat(
    spans.map(({ slot, offset, length }) => CONTENT.subarray(slot * PAGES * 4096 + offset).subarray(0, length)),
  );

export function randomSpans(random, most = 20) {
  return range(1 + random.below(most)).map(() => {
    const page = random.below(PAGES);
    return spanOf(random.below(BLOCKS), page, 1 + random.below(Math.min(random.pick([2, 40]), PAGES - page)));
  });
}

/** A server whose table has the blocks of one file. Its service counts the reads that reach it, and refuses them. */
export async function serving({ system, network }, directory) {
  const [table, service, fileName] = [network.newBlockTable(), new Service(system), join(directory, 'container')];
  const file = await system.files.open(fileName, 'create');
  await file.write([CONTENT], 0);
  await file.sync();
  const own = await system.files.open(fileName, 'read');
  for (const slot of range(BLOCKS)) {
    const checksums = bytesIn(pageChecksums(bytesOf([spanOf(slot, 0, PAGES)])));
    assert.ok(table.add(keyOf(slot), { file: own, fileName, positionBytes: slot * PAGES * 4096, checksums }));
  }
  await own.close();
  const server = { table, file, fileName, service, handedOver: 0 };
  service.on(READ_SPANS, () => {
    server.handedOver++;
    throw new Fault('NotFound', 'handed over');
  });
  service.onWithBody(ECHO, async (_, body) => ({ result: {}, body: [body] }));
  const listener = await network.listen('127.0.0.1', 0, service.accept, table);
  const peers = new Peers(system, network);
  const call = (remote, body) =>
    peers.call(`127.0.0.1:${listener.port}`, remote, {}, { body: [body] }).then((reply) => reply.body);
  return Object.assign(server, {
    port: listener.port,
    send: (body) => call(READ_SPANS, body),
    read: (...spans) => server.send(encodeSpans(spans)),
    echo: (body) => call(ECHO, body),
    close: () => (peers.close(), Promise.all([listener.close(), file.close()])),
  });
}
