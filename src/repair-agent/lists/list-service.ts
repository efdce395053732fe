// Answers the calls that carry one pool's live lists in format 2.
import type { LiveLists } from '../../pool/lists/live-lists.js';
import {
  bytesOfChange,
  decodeParcel,
  encodeParcel,
  type ListChange,
  type Parcel,
} from '../../protocol/list-changes.js';
import { PARCEL_PIECE_BYTES } from '../../protocol/pool-methods.js';
import { Lru } from '../../system/collections.js';
import { Fault } from '../../system/fault.js';
import type { DatasetId } from '../../system/ids.js';
import { newId, type System } from '../../system/system.js';

/** For parcels of several pieces, in each direction. The newest is kept whatever its size. */
const HELD_BYTES = 32 << 20;
/** What a change takes besides its stripes, at a guess. */
const HEAD_BYTES = 1024;

interface Piece {
  readonly parcel: string;
  readonly offset: number;
  readonly totalBytes: number;
}

export class ListService {
  private readonly outgoing = new Lru<string, Buffer>(HELD_BYTES);
  private readonly incoming = new Lru<string, { pieces: Buffer[]; bytes: number }>(HELD_BYTES);

  constructor(
    private readonly system: System,
    private readonly lists: LiveLists,
  ) {}

  /** Returns the parcel with its last piece. */
  receive({ parcel, offset, totalBytes }: Piece, piece: Buffer): Parcel | undefined {
    const { pieces, bytes } = (offset > 0 ? this.incoming.get(parcel) : undefined) ?? { pieces: [], bytes: 0 };
    if (bytes !== offset) throw new Fault('Unreachable', 'it lacks the earlier pieces of these live lists');
    this.incoming.delete(parcel);
    // The copy outlives the request, whose body is freed.
    const held = { pieces: [...pieces, Buffer.from(piece)], bytes: bytes + piece.length };
    if (held.bytes >= totalBytes) return decodeParcel(Buffer.concat(held.pieces));
    this.incoming.set(parcel, held, held.bytes);
    return undefined;
  }

  /** Makes a parcel of about a piece, or of one list if that is larger, and returns its first piece. */
  offer(since: readonly [DatasetId, string][], groups: readonly string[]) {
    const changes: ListChange[] = [];
    let [count, bytes] = [0, 0];
    for (const [datasetId, version] of since) {
      const change = this.lists.changeSince(datasetId, version);
      bytes += change ? HEAD_BYTES + bytesOfChange(change) : 0;
      if (count > 0 && bytes > PARCEL_PIECE_BYTES) break;
      if (change) changes.push(change);
      count++;
    }
    const whole = encodeParcel({ changes, deleted: this.lists.tombstones.rangesIn(new Set(groups)) });
    const parcel = whole.length > PARCEL_PIECE_BYTES ? newId(this.system) : '';
    if (parcel) this.outgoing.set(parcel, whole, whole.length);
    return { result: { parcel, totalBytes: whole.length, count }, body: [parcel ? this.piece(parcel, 0) : whole] };
  }

  /** A copy, since an answer's body is freed. Empty if the parcel is no longer held. */
  piece(parcel: string, offset: number): Buffer {
    const whole = this.outgoing.get(parcel) ?? Buffer.alloc(0);
    if (offset + PARCEL_PIECE_BYTES >= whole.length) this.outgoing.delete(parcel);
    return Buffer.from(whole.subarray(offset, offset + PARCEL_PIECE_BYTES));
  }
}
