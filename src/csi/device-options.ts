// How a volume's block device is made. CreateVolume takes these from the StorageClass and returns them as the volume's
// context, which Kubernetes keeps in the PersistentVolume's volumeAttributes and hands to the node.
import * as z from 'zod';
import { duration, millisecondsOf } from '../crds/units.js';
import { deviceKind } from '../crds/volume.js';

export const ATTACH_CHOICES = ['auto', ...deviceKind.options] as const;
export type Attach = (typeof ATTACH_CHOICES)[number];

const isUsableTimeout = (given: string) => {
  const seconds = millisecondsOf(given) / 1000;
  return seconds === 0 || (seconds >= 20 && seconds <= 86_400);
};

export const deviceOptions = z.object({
  attach: z.enum(ATTACH_CHOICES, 'must be auto, nbd or loop').optional(),
  /** Of the nbd driver. docs/devices.md says why one is the default. */
  connections: z
    .string()
    .regex(/^[1-8]$/, 'must be from 1 to 8')
    .optional(),
  /** An engine's restart must fit in it. */
  ioTimeout: duration.refine(isUsableTimeout, 'must be from 20s to 24h, or 0 to wait for ever').optional(),
  /** Only under a filesystem. What a raw device holds may depend on its sectors, which stay at 512 bytes. */
  sectorSize: z.enum(['512', '4096'], 'must be 512 or 4096').optional(),
});
export type DeviceOptions = z.infer<typeof deviceOptions>;
