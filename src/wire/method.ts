import * as z from 'zod';
import { FAULT_CODES } from '../system/fault.js';

/** A remote call. Each side checks what it receives against these schemas. */
export interface Method<P, R> {
  readonly name: string;
  readonly params: z.ZodType<P>;
  readonly result: z.ZodType<R>;
}

export function method<P, R>(name: string, params: z.ZodType<P>, result: z.ZodType<R>): Method<P, R> {
  return { name, params, result };
}

export const nothing = z.object({});
export const PING = method('ping', nothing, nothing);

export const requestHeader = z.object({
  id: z.int(),
  method: z.string(),
  params: z.unknown(),
  parked: z.boolean().optional(),
});

/** Without an id it is a heartbeat. */
export const replyHeader = z.object({
  id: z.int().optional(),
  result: z.unknown().optional(),
  fault: z.object({ code: z.enum(FAULT_CODES), message: z.string(), slots: z.array(z.int()).optional() }).optional(),
});

/** A busy server sends something this often, and a caller counts the beats that pass in silence. */
export const BEAT_MS = 250;
