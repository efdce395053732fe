// Reading what a volume has stored.
import type { Blob } from '../crds/volume.js';
import { joined, type Agents } from '../pool/agents.js';
import { StripeReader } from '../pool/reader.js';
import { setOf } from '../pool/stripe.js';
import { blockBytesFor } from '../pool/writer.js';
import { Fault, isFault } from '../system/fault.js';

export class BlobReader {
  private readonly reader: StripeReader;

  constructor(private readonly agents: Agents) {
    this.reader = new StripeReader(agents);
  }

  /** Fails with Unavailable if nodes that are down could make up what is lost, and with Damaged if they could not. */
  async read(blob: Blob, offset = 0, length = blob.bytes - offset): Promise<Buffer> {
    return joined(await this.readParts(blob, offset, length));
  }

  async readParts(blob: Blob, offset: number, length: number): Promise<Buffer[]> {
    const { k } = this.agents.view.placement.code;
    const stripeBytes = k * blob.blockBytes;
    const parts: Buffer[] = [];
    for (let position = offset; position < offset + length;) {
      const index = Math.floor(position / stripeBytes);
      const start = index * stripeBytes;
      const end = Math.min(offset + length, start + stripeBytes);
      const stripe = { owner: blob.owner, run: blob.run, seq: blob.seq + index };
      const blockBytes = blockBytesFor(Math.min(stripeBytes, blob.bytes - start), k);
      try {
        parts.push(...(await this.reader.read(stripe, blockBytes, position - start, end - position)));
      } catch (error) {
        if (!isFault(error, 'Unavailable')) throw error;
        const { placement } = this.agents.view;
        const set = setOf(placement, stripe);
        const isAway = (slot: number) =>
          [placement.holder(set, slot), placement.source(set, slot)].some(
            (disk) => disk && this.agents.seemsDown(disk.node),
          );
        const gone = error.slots?.filter((slot) => !isAway(slot)) ?? [];
        throw placement.code.canRecover(gone) ? error : new Fault('Damaged', error.message);
      }
      position = end;
    }
    return parts;
  }
}
