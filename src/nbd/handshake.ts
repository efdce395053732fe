// Fixed newstyle negotiation, for one export that answers to its own name and to the empty name.
import { PAGE_BYTES } from '../codec/checksum.js';
import { Fault } from '../system/fault.js';
import {
  ALLOCATION,
  EXPORT_FLAG,
  fields,
  HANDSHAKE,
  INFO,
  MAGIC,
  MAX_PAYLOAD_BYTES,
  OPTION,
  OPTION_REPLY,
} from './constants.js';

const MAX_OPTION_BYTES = 64 << 10;
const MAX_OPTIONS = 1000;

export interface Session {
  structured: boolean;
  /** Whether the client may ask for block status. */
  allocation: boolean;
}

export interface Offer {
  readonly name: string;
  size(): number;
  /** Follows the name in the list of exports. */
  details(): string;
  send(...buffers: Buffer[]): void;
}

/** Yields the number of bytes that it needs next. Throws when the connection must end. */
export function* negotiate(offer: Offer): Generator<number, Session, Buffer> {
  const known = HANDSHAKE.fixedNewstyle | HANDSHAKE.noZeroes;
  offer.send(fields([8, MAGIC.greeting], [8, MAGIC.option], [2, known]));
  const clientFlags = (yield 4).readUInt32BE();
  if (clientFlags & ~known) throw new Fault('Invalid', 'the client has handshake flags that are unknown');
  const session = { structured: false, allocation: false };
  for (let count = 0; count < MAX_OPTIONS; count++) {
    const head = yield 16;
    const [option, length] = [head.readUInt32BE(8), head.readUInt32BE(12)];
    if (head.readBigUInt64BE() !== MAGIC.option || length > MAX_OPTION_BYTES)
      throw new Fault('Invalid', 'an option is malformed');
    const data = yield length;
    if (option === OPTION.exportName) {
      if (!isOurs(offer, data.toString())) throw new Fault('Invalid', 'the client asked for another export');
      offer.send(sizeAndFlags(offer, session), Buffer.alloc(clientFlags & HANDSHAKE.noZeroes ? 0 : 124));
      return session;
    }
    const replies = answer(offer, session, option, data);
    for (const [type, body] of replies)
      offer.send(fields([8, MAGIC.optionReply], [4, option], [4, type], [4, body.length]), body);
    if (option === OPTION.abort) throw new Fault('Stopped', 'the client left');
    if (option === OPTION.go && replies.at(-1) === ACK) return session;
  }
  throw new Fault('Invalid', `the client sent more than ${MAX_OPTIONS} options`);
}

type OptionReply = [type: number, body: Buffer];

const ACK: OptionReply = [OPTION_REPLY.ack, Buffer.alloc(0)];
const refusal = (type: number, message: string): OptionReply[] => [[type, Buffer.from(message)]];
const MALFORMED = refusal(OPTION_REPLY.invalid, 'the lengths in the option do not add up');

const isOurs = (offer: Offer, name: string) => name === '' || name === offer.name;

function sizeAndFlags(offer: Offer, { structured }: Session): Buffer {
  const { hasFlags, flush, fua, trim, writeZeroes, multiConn, fastZero, dontFragment } = EXPORT_FLAG;
  return fields(
    [8, offer.size()],
    [2, hasFlags | flush | fua | trim | writeZeroes | multiConn | fastZero | (structured ? dontFragment : 0)],
  );
}

function answer(offer: Offer, session: Session, option: number, data: Buffer): OptionReply[] {
  switch (option) {
    case OPTION.abort:
      return [ACK];
    case OPTION.list: {
      const name = Buffer.from(offer.name);
      return data.length > 0
        ? MALFORMED
        : [[OPTION_REPLY.server, Buffer.concat([fields([4, name.length]), name, Buffer.from(offer.details())])], ACK];
    }
    case OPTION.structuredReply:
      if (data.length > 0) return MALFORMED;
      session.structured = true;
      return [ACK];
    case OPTION.info:
    case OPTION.go:
    case OPTION.listContexts:
    case OPTION.setContexts: {
      if (option === OPTION.setContexts) session.allocation = false;
      const [name, rest] = takeString(data) ?? [];
      if (name === undefined || !rest) return MALFORMED;
      if (!isOurs(offer, name)) return refusal(OPTION_REPLY.unknown, `the only export here is ${offer.name}`);
      return option === OPTION.info || option === OPTION.go
        ? describe(offer, session, rest)
        : contexts(session, option, rest);
    }
    default:
      return refusal(OPTION_REPLY.unsupported, `option ${option} is not supported`);
  }
}

function takeString(data: Buffer): [string, Buffer] | undefined {
  const endByte = data.length >= 4 ? 4 + data.readUInt32BE() : Infinity;
  return endByte <= data.length ? [data.toString('utf8', 4, endByte), data.subarray(endByte)] : undefined;
}

function describe(offer: Offer, session: Session, requests: Buffer): OptionReply[] {
  if (requests.length < 2 || requests.length !== 2 + 2 * requests.readUInt16BE()) return MALFORMED;
  const infos = [
    Buffer.concat([fields([2, INFO.export]), sizeAndFlags(offer, session)]),
    Buffer.concat([fields([2, INFO.name]), Buffer.from(offer.name)]),
    fields([2, INFO.blockSize], [4, 1], [4, PAGE_BYTES], [4, MAX_PAYLOAD_BYTES]),
  ];
  return [...infos.map((info): OptionReply => [OPTION_REPLY.info, info]), ACK];
}

function contexts(session: Session, option: number, data: Buffer): OptionReply[] {
  const setting = option === OPTION.setContexts;
  if (setting && !session.structured)
    return refusal(OPTION_REPLY.invalid, 'structured replies must be negotiated first');
  if (data.length < 4) return MALFORMED;
  const queries: string[] = [];
  let rest = data.subarray(4);
  for (let next; (next = takeString(rest)); rest = next[1]) queries.push(next[0]);
  if (rest.length > 0 || queries.length !== data.readUInt32BE()) return MALFORMED;
  const matches =
    queries.includes(ALLOCATION.name) || (!setting && (queries.length === 0 || queries.includes('base:')));
  if (setting) session.allocation = matches;
  const context = Buffer.concat([fields([4, setting ? ALLOCATION.id : 0]), Buffer.from(ALLOCATION.name)]);
  return matches ? [[OPTION_REPLY.context, context], ACK] : [ACK];
}
