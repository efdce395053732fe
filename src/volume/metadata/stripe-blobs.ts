// Keeps the blobs of a volume's metadata in its stripes, each under a name that says where it is.
import { PAGE_BYTES } from '../../codec/checksum.js';
import type { Blob } from '../../crds/volume.js';
import { must } from '../../system/collections.js';
import { asId, type VolumeId } from '../../system/ids.js';
import { hexOf } from '../../system/tree/paged-tree.js';
import type { Parts } from '../parts.js';
import type { BlobReader } from '../read/blob-reader.js';
import type { Draft } from '../space/live-set.js';
import type { Sealed } from '../write/segment.js';
import type { BlobStore } from './blobs.js';
import type { Segment } from './segment-table.js';

/** For reading alone, unless it has `writer`. */
export class StripeBlobs implements BlobStore {
  /** How far into a full disk's reserve the writes may go. */
  purpose: 'merge' | 'checkpoint' = 'merge';
  /** Set while checkpoints of format 1, which do not name these blobs, may commit. */
  draft?: Draft;
  /** Once it has fired, a write fails where it would wait for nodes. */
  patience?: AbortSignal;

  constructor(
    private readonly volumeId: VolumeId,
    private readonly blobs: BlobReader,
    private readonly writer?: Pick<Parts, 'stripeWriter' | 'liveSet'>,
  ) {}

  /** The run, the seq (4 bytes), the length (4), the pages of a block (2), and the owner if that is another volume. */
  nameOf({ owner, run, seq, bytes, blockBytes }: Blob): string {
    const place = run + hexOf(seq, 4) + hexOf(bytes, 4) + hexOf(blockBytes / PAGE_BYTES, 2);
    return owner === this.volumeId ? place : place + owner;
  }

  readonly blobOf = (name: string): Blob => ({
    owner: name.length > 44 ? asId(name.slice(44)) : this.volumeId,
    run: asId(name.slice(0, 24)),
    seq: parseInt(name.slice(24, 32), 16),
    bytes: parseInt(name.slice(32, 40), 16),
    blockBytes: parseInt(name.slice(40, 44), 16) * PAGE_BYTES,
  });

  sealedOf({ name, pages, compression, frameBytes }: Segment): Sealed {
    return { blob: this.blobOf(name), pages, compression, frameBytes };
  }

  reserve(bytes: number): string {
    return this.nameOf(must(this.writer).stripeWriter.reserve(bytes));
  }

  write(name: string, content: Buffer): Promise<void> {
    return must(this.writer).stripeWriter.writeReserved(
      this.draft,
      this.blobOf(name),
      content,
      this.purpose,
      this.patience,
    );
  }

  discard(names: readonly string[]): void {
    const [{ liveSet }, blobs] = [must(this.writer), names.map(this.blobOf)];
    liveSet.discard(blobs);
    for (const { seq } of blobs) liveSet.endWrite(seq);
  }

  read(name: string, offsetBytes: number, lengthBytes: number): Promise<Buffer> {
    return this.blobs.read(this.blobOf(name), offsetBytes, lengthBytes);
  }
}
