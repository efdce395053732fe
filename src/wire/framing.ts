// A frame is a 12-byte prefix, a JSON header and a binary body. docs/formats.md has the layout.
import { sum } from '../system/collections.js';
import { Fault } from '../system/fault.js';
import type { Frame } from './network.js';

const MAGIC_AND_VERSION = 0x554c5201;
const PREFIX_BYTES = 12;
export const MAX_HEADER_BYTES = 16 << 20;
export const MAX_BODY_BYTES = 16 << 20;

function checkLengths(headerBytes: number, bodyBytes: number): void {
  if (headerBytes <= MAX_HEADER_BYTES && bodyBytes <= MAX_BODY_BYTES) return;
  throw new Fault('Invalid', `a frame of ${headerBytes} + ${bodyBytes} bytes is past the limit of 16 MiB for each`);
}

/** What goes before the body. */
export function frameHead(header: object, body: readonly Uint8Array[]): Buffer {
  const json = JSON.stringify(header);
  const [headerBytes, bodyBytes] = [Buffer.byteLength(json), sum(body.map((part) => part.length))];
  checkLengths(headerBytes, bodyBytes);
  const head = Buffer.allocUnsafe(PREFIX_BYTES + headerBytes);
  head.writeUInt32BE(MAGIC_AND_VERSION, 0);
  head.writeUInt32BE(headerBytes, 4);
  head.writeUInt32BE(bodyBytes, 8);
  head.write(json, PREFIX_BYTES);
  return head;
}

/** Cuts a stream into pieces whose lengths a generator asks for. Each is a copy, so a chunk can be reused. */
export class Splitter {
  private piece: Buffer;
  private filled = 0;

  constructor(private readonly parser: Generator<number, never, Buffer>) {
    this.piece = Buffer.allocUnsafe(parser.next().value);
  }

  /** Throws whatever the parser throws, after which the stream is of no use. */
  push(chunk: Buffer, length = chunk.length): void {
    for (let offset = 0; ; this.filled = 0) {
      const copied = chunk.copy(this.piece, this.filled, offset, length);
      offset += copied;
      if ((this.filled += copied) < this.piece.length) return;
      this.piece = Buffer.allocUnsafe(this.parser.next(this.piece).value);
    }
  }
}

export function* parseFrames(deliver: (frame: Frame) => void): Generator<number, never, Buffer> {
  for (;;) {
    const prefix = yield PREFIX_BYTES;
    if (prefix.readUInt32BE(0) !== MAGIC_AND_VERSION)
      throw new Fault('Invalid', 'the peer speaks another protocol or version');
    checkLengths(prefix.readUInt32BE(4), prefix.readUInt32BE(8));
    const header = parseHeader(yield prefix.readUInt32BE(4));
    deliver({ header, body: yield prefix.readUInt32BE(8) });
  }
}

function parseHeader(json: Buffer): unknown {
  try {
    return JSON.parse(json.toString());
  } catch {
    throw new Fault('Invalid', "a frame's header is not JSON");
  }
}
