// What the doctor tells a probe, and the two lines that the probe logs in return.
import * as z from 'zod';

/** The agents' port in the chart. */
export const AGENT_PORT = 7420;

export const peerList = z.array(z.object({ node: z.string(), host: z.string(), port: z.int() }));
export type PeerList = z.infer<typeof peerList>;

const directoryFacts = z.object({
  path: z.string(),
  exists: z.boolean(),
  /** The rest is of the filesystem that it is on, or would be on. */
  mountPoint: z.string(),
  device: z.string(),
  type: z.string(),
  isReadOnly: z.boolean(),
  capacityBytes: z.number(),
  freeBytes: z.number(),
});
export type DirectoryFacts = z.infer<typeof directoryFacts>;

export const nodeFacts = z.object({
  kernel: z.string(),
  hasNbd: z.boolean(),
  hasLoopAndFuse: z.boolean(),
  hasSysResource: z.boolean(),
  /** After how long a task that waits for I/O makes the kernel panic, if it does. */
  panicSeconds: z.number().optional(),
  dirtyPercent: z.number(),
  disks: z.array(directoryFacts),
  kubeletDir: directoryFacts,
  runDir: directoryFacts,
});
export type NodeFacts = z.infer<typeof nodeFacts>;

/** `aheadMs` is how far the peer's clock is ahead, after taking off all that the round trip could explain. */
export const peerResults = z.array(
  z.object({ node: z.string(), error: z.string().optional(), aheadMs: z.number().optional() }),
);
export type PeerResults = z.infer<typeof peerResults>;

export const probeLine = z.object({ facts: nodeFacts.optional(), peers: peerResults.optional() });
export type ProbeReport = z.infer<typeof probeLine>;
