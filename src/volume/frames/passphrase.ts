// From a passphrase as a user saved it to the bytes that wrap a key. Stored keys rest on every rule here, so none may
// change, and none depends on the tables of a Node.js release.
import { isUtf8 } from 'node:buffer';
import { Fault } from '../../system/fault.js';

export const MAX_PASSPHRASE_BYTES = 8192;

/** What Windows-1252 has at 0x80 to 0x9f. Its five unused bytes stand for themselves, so no two files are alike. */
const WINDOWS_1252 = '€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ';

const tooLong = (source: string) =>
  new Fault('Invalid', `${source} is too long for a passphrase, which has at most 8 KiB`);

/** An editor's byte order mark, a last line's end, and how a keyboard composes an accent are no part of it. */
export function passphraseOf(text: string, source: string): Buffer {
  if (text.length > MAX_PASSPHRASE_BYTES) throw tooLong(source);
  const lines = text.replace(/^\uFEFF/, '').split(/\r?\n/);
  while (lines.at(-1) === '') lines.pop();
  if (lines.length === 0) throw new Fault('Invalid', `${source} is empty`);
  return Buffer.from(lines.join('\n').normalize('NFC'));
}

function textOf(content: Buffer): string {
  const [first, second] = content;
  const isZeroAt = (parity: number) => content.every((byte, index) => index % 2 !== parity || byte === 0);
  if (content.length % 2 === 0) {
    if ((first === 0xff && second === 0xfe) || isZeroAt(1)) return content.toString('utf16le');
    if ((first === 0xfe && second === 0xff) || isZeroAt(0)) return Buffer.from(content).swap16().toString('utf16le');
  }
  if (isUtf8(content)) return content.toString();
  return content.toString('latin1').replace(/[\x80-\x9f]/g, (each) => WINDOWS_1252.charAt(each.charCodeAt(0) - 0x80));
}

/** Text in any of the usual encodings, or random bytes. */
export function passphraseIn(content: Buffer, source: string): Buffer {
  if (content.length > MAX_PASSPHRASE_BYTES) throw tooLong(source);
  return passphraseOf(textOf(content), source);
}
