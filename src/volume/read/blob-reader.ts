// Reads a range of a blob, which is a segment, a part of a table or a manifest, from the consecutive stripes that hold
// it.
import type { Blob } from '../../crds/volume.js';
import { joined, type Agents } from '../../pool/agents.js';
import { StripeReader, type StripeBytes } from '../../pool/stripes/read.js';
import { blockBytesFor } from '../../pool/stripes/write.js';
import { assert } from '../../system/assert.js';
import { at } from '../../system/collections.js';

export interface BlobBytes {
  readonly blob: Blob;
  readonly offsetBytes: number;
  readonly lengthBytes: number;
}

export class BlobReader {
  private readonly reader: StripeReader;

  constructor(private readonly agents: Agents) {
    this.reader = new StripeReader(agents);
  }

  /** The range is in bytes. Fails with an UnreadableStripe, which says whether waiting may help. */
  async read(blob: Blob, offsetBytes = 0, lengthBytes = blob.bytes - offsetBytes): Promise<Buffer> {
    return joined(await this.readParts(blob, offsetBytes, lengthBytes));
  }

  async readParts(blob: Blob, offsetBytes: number, lengthBytes: number): Promise<Buffer[]> {
    const parts: Buffer[] = [];
    for (const range of this.rangesOf({ blob, offsetBytes, lengthBytes }))
      parts.push(...at((await this.reader.readAll([range])).parts, 0));
    return parts;
  }

  /** With one request to each agent. The blobs are segments, each of which is one stripe. */
  readAll(ranges: readonly BlobBytes[]): Promise<{ parts: Buffer[][]; memory: Buffer[] }> {
    return this.reader.readAll(
      ranges.map((range) => {
        const inStripes = this.rangesOf(range);
        assert(inStripes.length === 1, 'a range of a segment lies in one stripe');
        return at(inStripes, 0);
      }),
    );
  }

  private rangesOf({ blob, offsetBytes, lengthBytes }: BlobBytes): StripeBytes[] {
    const { k } = this.agents.view.placement.code;
    const stripeBytes = k * blob.blockBytes;
    const ranges: StripeBytes[] = [];
    for (let positionBytes = offsetBytes; positionBytes < offsetBytes + lengthBytes;) {
      const index = Math.floor(positionBytes / stripeBytes);
      const startByte = index * stripeBytes;
      const endByte = Math.min(offsetBytes + lengthBytes, startByte + stripeBytes);
      ranges.push({
        stripe: { owner: blob.owner, run: blob.run, seq: blob.seq + index },
        blockBytes: blockBytesFor(Math.min(stripeBytes, blob.bytes - startByte), k),
        offsetBytes: positionBytes - startByte,
        lengthBytes: endByte - positionBytes,
      });
      positionBytes = endByte;
    }
    return ranges;
  }
}
