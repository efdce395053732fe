// The transmission phase: from one request to its reply.
import { lengthOf } from '../protocol/journal-methods.js';
import { Fault, faultOf, type FaultCode } from '../system/fault.js';
import { borrowFrom, type BlockDevice } from '../volume/device.js';
import {
  ALLOCATION,
  CHUNK,
  CHUNK_DONE,
  COMMAND,
  COMMAND_FLAG,
  ERRNO,
  fields,
  MAGIC,
  MAX_PAYLOAD_BYTES,
} from './constants.js';
import type { Session } from './handshake.js';

export interface Request {
  readonly flags: number;
  readonly command: number;
  /** As it arrived. The cookie is copied from there. */
  readonly head: Buffer;
  readonly offset: number;
  readonly length: number;
  readonly payload: Buffer | undefined;
  /** Set if the reply has borrowed memory, and called once that has been sent. */
  sent: (() => void) | undefined;
}

const ERRNOS: Partial<Record<FaultCode, number>> = {
  Invalid: ERRNO.invalid,
  NoSpace: ERRNO.noSpace,
  Stopped: ERRNO.shutdown,
};

/** The flags that each command may have, besides FUA, which any may. */
const FLAGS_ALLOWED: Record<number, number> = {
  [COMMAND.read]: COMMAND_FLAG.dontFragment,
  [COMMAND.writeZeroes]: COMMAND_FLAG.noHole | COMMAND_FLAG.fastZero,
  [COMMAND.blockStatus]: COMMAND_FLAG.reqOne,
};

/** A reply starts with two words and the cookie, which lies at the same place as in the request. */
function headOf({ head }: Request, magic: number, second: number, lengthBytes: number): Buffer {
  const bytes = Buffer.allocUnsafe(lengthBytes);
  bytes.writeUInt32BE(magic, 0);
  bytes.writeUInt32BE(second, 4);
  for (let index = 8; index < 16; index++) bytes[index] = head[index] ?? 0;
  return bytes;
}

const simple = (request: Request, errno = 0) => headOf(request, MAGIC.simpleReply, errno, 16);

function chunk(request: Request, type: number, ...body: Buffer[]): Buffer[] {
  const head = headOf(request, MAGIC.structuredReply, (CHUNK_DONE << 16) | type, 20);
  head.writeUInt32BE(lengthOf(body), 16);
  return [head, ...body];
}

function errorChunk(request: Request, errno: number, text: string): Buffer[] {
  const message = Buffer.from(text.slice(0, 1000));
  return chunk(request, CHUNK.error, fields([4, errno], [2, message.length]), message);
}

/** With `willResend`, a request that the next engine could serve gets no reply: the kernel would fail it on any error. */
export async function reply(
  device: BlockDevice,
  session: Session,
  request: Request,
  onFault: (fault: Fault) => void,
  willResend: boolean,
): Promise<Buffer[]> {
  try {
    return await perform(device, session, request);
  } catch (error) {
    const fault = faultOf(error);
    onFault(fault);
    if (willResend && fault.code === 'Stopped') return [];
    const errno = ERRNOS[fault.code] ?? ERRNO.io;
    return session.structured ? errorChunk(request, errno, fault.message) : [simple(request, errno)];
  }
}

async function perform(device: BlockDevice, session: Session, request: Request): Promise<Buffer[]> {
  const { flags, command, offset, length, payload } = request;
  if (flags & ~(COMMAND_FLAG.fua | (FLAGS_ALLOWED[command] ?? 0)))
    throw new Fault('Invalid', `command ${command} cannot have flags ${flags}`);
  switch (command) {
    case COMMAND.read:
      return read(device, session, request);
    case COMMAND.blockStatus:
      return blockStatus(device, session, request);
    case COMMAND.flush:
      await device.flush();
      return [simple(request)];
    case COMMAND.write:
    case COMMAND.writeZeroes:
    case COMMAND.trim:
      if (command !== COMMAND.trim && offset + length > device.size)
        throw new Fault('NoSpace', 'the write is past the end of the volume');
      if (command === COMMAND.write && !payload)
        throw new Fault('Invalid', `a write has at most ${MAX_PAYLOAD_BYTES} bytes`);
      // NO_HOLE is ignored: a volume never writes in place, so no space could be set aside for later writes.
      await (payload ? device.write(offset, payload) : device.zero(offset, length, command === COMMAND.trim));
      if (flags & COMMAND_FLAG.fua) await device.flush();
      return [simple(request)];
    default:
      throw new Fault('Invalid', `command ${command} is not supported`);
  }
}

async function read(device: BlockDevice, { structured }: Session, request: Request): Promise<Buffer[]> {
  const { offset, length } = request;
  if (length > MAX_PAYLOAD_BYTES) {
    const message = `a read has at most ${MAX_PAYLOAD_BYTES} bytes`;
    // With structured replies it is no mistake to ask, and this error tells the client to ask for less.
    if (structured) return errorChunk(request, ERRNO.overflow, message);
    throw new Fault('Invalid', message);
  }
  const { parts, end } = await borrowFrom(device, offset, length);
  request.sent = end;
  if (!structured) return [simple(request), ...parts];
  return length > 0 ? chunk(request, CHUNK.data, request.head.subarray(16, 24), ...parts) : chunk(request, CHUNK.none);
}

async function blockStatus(device: BlockDevice, session: Session, request: Request): Promise<Buffer[]> {
  if (!session.allocation || request.length === 0)
    throw new Fault('Invalid', `block status needs a length, and the context ${ALLOCATION.name}`);
  const runs = await device.allocation(
    request.offset,
    request.length,
    request.flags & COMMAND_FLAG.reqOne ? 1 : undefined,
  );
  const descriptors = runs.map(({ length, zero }) => fields([4, length], [4, zero ? ALLOCATION.holeAndZero : 0]));
  return chunk(request, CHUNK.blockStatus, fields([4, ALLOCATION.id]), Buffer.concat(descriptors));
}
