// The two ends of a connection agree on a version of the protocol.
import { expect, onTestFinished, test } from 'vitest';
import { Fault } from '../../src/system/fault.js';
import { realSystem } from '../../src/system/system.js';
import { PING } from '../../src/wire/method.js';
import { Peer } from '../../src/wire/peer.js';
import { Service } from '../../src/wire/server.js';
import { TlsNetwork } from '../../src/wire/tls.js';
import { HELLO } from '../../src/wire/versions.js';
import { ours } from '../support/wire.js';

async function peerOf(answer) {
  const [system, network] = [realSystem(), new TlsNetwork(() => ours)];
  const service = new Service(system);
  if (answer) service.on(HELLO, answer);
  const listener = await network.listen('127.0.0.1', 0, service.accept);
  const peer = new Peer(system, network, `127.0.0.1:${listener.port}`, { count() {}, forget() {} });
  onTestFinished(() => (peer.close(), listener.close()));
  return peer;
}

test.each([
  ['this release', undefined],
  ['the first release', () => Promise.reject(new Fault('Invalid', "there is no method 'hello'"))],
  ['a later release that still speaks version 1', () => ({ least: 1, most: 3 })],
])('%s is spoken to in version 1', async (_, answer) => {
  const peer = await peerOf(answer);
  for (let calls = 0; calls < 2; calls++) await peer.call(PING.name, {}, {});
  expect(peer.version).toBe(1);
});

test('a release with no version in common counts as down, and the error says who must be upgraded', async () => {
  const peer = await peerOf(() => ({ least: 2, most: 3 }));
  await expect(peer.call(PING.name, {}, {})).rejects.toMatchObject({
    code: 'Unreachable',
    message:
      'it speaks protocol versions 2 to 3, and this process version 1; upgrade this process, a release at a time',
  });
  expect(peer.seemsDown).toBe(true);
});
