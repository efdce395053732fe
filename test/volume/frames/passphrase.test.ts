import { expect, test } from 'vitest';
import { realSystem } from '../../../src/system/system.js';
import { Keyring } from '../../../src/volume/frames/keys.js';
import { passphraseIn, passphraseOf } from '../../../src/volume/frames/passphrase.js';
import { seeded } from '../../support/seeded.js';

const TEXT = 'café – €5 ';
const utf16 = (text) => Buffer.from(text, 'utf16le');

test.each([
  ['with a line end', Buffer.from(`${TEXT}\n`)],
  ['with a BOM and CRLF', Buffer.from(`\uFEFF${TEXT}\r\n\r\n`)],
  ['in UTF-16', utf16(`\uFEFF${TEXT}\r\n`)],
  ['in big-endian UTF-16', utf16(`\uFEFF${TEXT}`).swap16()],
  ['in Windows-1252', Buffer.from('caf\xe9 \x96 \x805 \r\n', 'latin1')],
  ['with its accent apart', Buffer.from(TEXT.normalize('NFD'))],
])('a key file %s is the same passphrase as the Secret', (_, content) => {
  expect(passphraseIn(content, 'it').toString()).toBe(TEXT);
  expect(passphraseOf(`${TEXT}\n`, 'it').toString()).toBe(TEXT);
});

test('UTF-16 with no BOM is recognised, and no byte of a random file is lost', () => {
  for (const content of [utf16('plain'), utf16('plain').swap16()])
    expect(passphraseIn(content, 'it').toString()).toBe('plain');
  const all = Array.from({ length: 256 }, (_, byte) =>
    passphraseIn(Buffer.from([0x81, byte, 0x41]), 'it').toString('hex'),
  );
  expect(new Set(all).size).toBe(256);
});

test.each([
  ['', /the file is empty/],
  ['\uFEFF\r\n', /the file is empty/],
  ['x'.repeat(8193), /the file is too long .* at most 8 KiB/],
])('an empty or a long one is refused', (text, message) => {
  expect(() => passphraseIn(Buffer.from(text), 'the file')).toThrow(message);
});

test('a wrapped key opens with its passphrase, the previous one or itself, and with nothing else', async () => {
  const [key, right, wrong] = [seeded(1).bytes(32), Buffer.from('right'), Buffer.from('wrong')];
  const stored = await new Keyring({ passphrase: right }).wrap(realSystem(), 'v', key);
  expect(JSON.stringify(stored)).not.toContain(key.toString('hex').slice(0, 16));
  const open = (secrets) => new Keyring(secrets).unwrap('v', stored);
  expect(await open({ passphrase: right, previousPassphrase: wrong })).toEqual({ key, isOutdated: false });
  expect(await open({ passphrase: wrong, previousPassphrase: right })).toEqual({ key, isOutdated: true });
  expect(await open({ dataKey: key })).toEqual({ key, isOutdated: false });
  await expect(open({ passphrase: wrong })).rejects.toThrow(
    'the passphrase is not the one that volume v is encrypted with',
  );
  await expect(open({ dataKey: Buffer.alloc(32) })).rejects.toThrow(
    'volume v is encrypted, and no passphrase was given',
  );
});
