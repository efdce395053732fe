// Calls between processes. This file has the interface to the network, which tls.ts implements and the simulation
// replaces. peers.ts makes calls, server.ts answers them, and method.ts gives them types.
//
// Only processes with the installation's certificates can connect. Frames and queues are bounded, and a call ends with
// a reply or a Fault; only a parked call waits without a limit. The folder knows nothing of pools, and any client
// or agent may use it.
import type { BlockTable } from './block-table.js';
import type { Role } from './roles.js';

export interface Frame {
  readonly header: unknown;
  readonly body: Buffer;
}

export interface LinkEvents {
  frame(frame: Frame): void;
  /** Bytes arrived, perhaps only part of a frame. */
  heard(): void;
  /** Called once, and last. */
  closed(reason: string): void;
}

/** An ordered, encrypted connection to another process that has the installation's certificates. */
export interface Link {
  /** Resolves when the frame is on its way or the link has closed. The body must not change until then. */
  send(header: object, body?: readonly Uint8Array[]): Promise<void>;
  /** Stops and resumes reading. */
  hold(held: boolean): void;
  /** Bytes read and written so far, as the socket counts them. */
  traffic(): number;
  close(): void;
}

export type Accept = (link: Link, caller: Role) => LinkEvents;

export interface Listener {
  readonly port: number;
  close(): Promise<void>;
}

export interface Network {
  /** Returns at once. Frames wait for the connection, and a failure is reported as `closed`. */
  connect(address: string, events: LinkEvents): Link;
  /** Reads and appends that `table` can answer do not reach the links' events. */
  listen(host: string, port: number, accept: Accept, table?: BlockTable): Promise<Listener>;
  newBlockTable(): BlockTable;
}

export const addressOf = (host: string, port: number): string => `${host.includes(':') ? `[${host}]` : host}:${port}`;

export function splitAddress(address: string): { host: string; port: number } {
  const colon = address.lastIndexOf(':');
  return { host: address.slice(0, colon).replace(/^\[|\]$/g, ''), port: Number(address.slice(colon + 1)) };
}
