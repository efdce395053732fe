// The file that holds a volume's passphrase.
import { printable } from '../../system/format.js';
import { MAX_PASSPHRASE_BYTES, passphraseIn } from '../../volume/frames/passphrase.js';
import { openInput } from './user-files.js';

/** It reads no further than the limit, so an endless file is refused at once. */
export async function readKeyFile(path: string): Promise<Buffer> {
  const input = await openInput(path);
  const content = Buffer.alloc(MAX_PASSPHRASE_BYTES + 1);
  const length = await input.source(content).finally(() => input.close());
  return passphraseIn(content.subarray(0, length), path === '-' ? 'standard input' : `the key file ${printable(path)}`);
}
