// What an encrypted volume promises: no disk has its plaintext, and no nonce is used twice.
import assert from 'node:assert/strict';
import { frameBytesOf } from '../../src/volume/frames/frames.js';
import { Keyring } from '../../src/volume/frames/keys.js';
import { TELLTALE } from '../support/contents.js';

export class Secrecy {
  /** The first is the one in force. */
  passphrases = ['one', 'two'].map((each) => Buffer.from(each));
  nonces = new Set();

  constructor(world) {
    this.world = world;
  }

  /** Each opening may change the passphrase, as when a Secret was edited meanwhile. */
  keyring() {
    if (this.world.random.below(3) === 0) this.passphrases.reverse();
    const [passphrase, previousPassphrase] = this.passphrases;
    return new Keyring({ passphrase, previousPassphrase });
  }

  watch({ parts: { packer } }) {
    const pack = packer.pack.bind(packer);
    packer.pack = (...args) => {
      const packed = pack(...args);
      return packed instanceof Promise ? packed.then(this.note) : this.note(packed);
    };
  }

  note = (frames) => {
    let offset = 0;
    for (const size of frames.sizes) {
      const nonce = frames.bytes.toString('hex', offset, offset + 16);
      if (this.nonces.has(nonce)) this.world.fail(new Error('a nonce was used twice'));
      this.nonces.add(nonce);
      offset += frameBytesOf(size);
    }
    return frames;
  };

  check() {
    for (const [host, disk] of this.world.disks)
      for (const [path, { data, length }] of disk.walk())
        assert.ok(
          !Buffer.from(data.buffer, data.byteOffset, length).includes(TELLTALE),
          `${host}:${path} has plaintext`,
        );
    this.world.count('disks searched for plaintext');
  }
}
