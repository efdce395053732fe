import { randomBytes } from 'node:crypto';
import { realClock, type Clock } from './clock.js';
import { realFiles, type Files } from './files.js';

/** The part of a pino logger that is used. */
export type Log = Record<'info' | 'warn' | 'error', (fields: object, message: string) => void>;

/** The outside world, passed in so that a test can replace it. The network is in src/wire. */
export interface System {
  readonly clock: Clock;
  readonly files: Files;
  readonly log: Log;
  randomBytes(count: number): Buffer;
}

const nothing = () => undefined;
export const silentLog: Log = { info: nothing, warn: nothing, error: nothing };

export const realSystem = (log: Log = silentLog): System => ({ clock: realClock, files: realFiles, log, randomBytes });

/** The id of a pool, a disk, a volume or an object: 96 random bits. */
export const newId = (system: System): string => system.randomBytes(12).toString('hex');
