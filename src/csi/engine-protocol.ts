// How the CSI node service asks its node's engine process for a volume: JSON over HTTP on a Unix socket.
import { request, type IncomingMessage } from 'node:http';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import * as z from 'zod';
import { id, natural, resourceName } from '../crds/kind.js';
import { deviceKind } from '../crds/volume.js';
import { Fault, FAULT_CODES, messageOf } from '../system/fault.js';
import type { OwnerToken } from '../system/ids.js';

/** Long enough that restarting an engine does not hand its volumes to a pod that waits on another node. */
export const MOUNT_LEASE_MS = 30_000;

/** Longer than any wait inside the engine, so that the engine's own error arrives before this time-out. */
const CALL_MS = 300_000;

export const engineSocket = (runDirectory: string): string => join(runDirectory, 'engine.sock');

/** The directory with the NBD socket of one tenure of a volume. It is removed when that tenure ends. */
export const exportPath = (runDirectory: string, token: OwnerToken): string => join(runDirectory, 'exports', token);

export const isResourceName = (given: string): boolean => resourceName.safeParse(given).success;

/** The keys of a volume's Secret. Any others are dropped. */
export const volumeSecrets = z.object({ passphrase: z.string().optional(), previousPassphrase: z.string().optional() });
export type VolumeSecrets = z.infer<typeof volumeSecrets>;

export const engineCall = z.object({
  /** `mount` takes the volume for a filesystem, and `attach` takes it as a raw device. `lost` says that its device has died. */
  action: z.enum(['mount', 'attach', 'formatted', 'describe', 'lost', 'release']),
  volume: resourceName,
  secrets: volumeSecrets.optional(),
  /** For the status. */
  device: deviceKind.optional(),
});
export type EngineCall = z.infer<typeof engineCall>;

const attached = z.object({
  /** Names this tenure's directory: see exportPath. */
  token: id.token,
  size: natural,
  /** The volume was empty, and no filesystem has been mounted from it since. */
  formatting: z.boolean(),
  /** Its server is safe under the kernel's nbd driver. That of the first release is not. */
  servesKernel: z.boolean().optional(),
});
export type Attached = z.infer<typeof attached>;

const engineReply = z.object({
  attached: attached.optional(),
  fault: z.object({ code: z.enum(FAULT_CODES), message: z.string() }).optional(),
});
export type EngineReply = z.infer<typeof engineReply>;

export async function askEngine(
  runDirectory: string,
  action: EngineCall['action'],
  volume: string,
  more: Pick<EngineCall, 'secrets' | 'device'> = {},
): Promise<Attached | undefined> {
  const options = {
    socketPath: engineSocket(runDirectory),
    method: 'POST',
    agent: false,
    signal: AbortSignal.timeout(CALL_MS),
  };
  const reply = await new Promise<IncomingMessage>((resolve, reject) => {
    request(options, resolve)
      .on('error', reject)
      .end(JSON.stringify({ action, volume, ...more }));
  })
    .then(async (response) => engineReply.parse(await json(response)))
    .catch((error: unknown) => {
      throw new Fault('Unreachable', `the unilrc-engine pod of this node does not answer: ${messageOf(error)}`);
    });
  if (reply.fault) throw new Fault(reply.fault.code, reply.fault.message);
  return reply.attached;
}
