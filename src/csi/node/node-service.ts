// src/csi/node: the CSI node service, which the kubelet calls. It asks this node's engine for a volume, asks
// unilrc-holder for a block device on that volume, and formats and mounts the device.
//
// It never formats a volume that has held data, and it syncs a volume before unpublishing it. It keeps no state in
// memory and never calls the API server, so it can restart under running pods. This file has the calls, and stager.ts
// their steps.
import { statfs } from 'node:fs/promises';
import * as z from 'zod';
import { Fault } from '../../system/fault.js';
import type { System } from '../../system/system.js';
import { CallQueue } from '../call-queue.js';
import { deviceOptions, type Attach } from '../device-options.js';
import { volumeSecrets } from '../engine-protocol.js';
import {
  capability,
  capacityRange,
  expectSupported,
  whyUnsupported,
  path,
  sizeWithin,
  text,
} from '../request-fields.js';
import { capabilities, constant, handler, CsiFault, type Handlers } from '../rpc.js';
import type { OpenDevice, Trouble } from './devices.js';
import { isFilesystem } from './filesystems.js';
import { mountAt, type Mount } from './mounts.js';
import { throwFailed } from './programs.js';
import { Stager, type Staging } from './stager.js';

const staging = z.object({
  volume_id: text,
  staging_target_path: path,
  volume_capability: capability,
  secrets: volumeSecrets.optional(),
  volume_context: deviceOptions.default({}),
});

const publication = staging.extend({
  staging_target_path: path.optional(),
  target_path: path,
  readonly: z.boolean().default(false),
});

const published = z.object({ volume_id: text, volume_path: text, staging_target_path: path.optional() });

const expansion = published.extend({
  capacity_range: capacityRange.prefault({}),
  volume_capability: capability.optional(),
});

const TROUBLES: Record<Trouble, string> = {
  DeviceLost: 'Its device has died or timed out. A new pod gets a new one.',
  VolumeTaken: 'Another node has taken it, or it has been deleted.',
};

function stagingOf(request: Omit<z.infer<typeof publication>, 'target_path' | 'readonly'>): Staging {
  if (request.volume_capability.access_mode.mode === 'UNKNOWN')
    throw new Fault('Invalid', 'volume_capability.access_mode.mode: is required');
  const unsupported = whyUnsupported(request.volume_capability);
  if (unsupported) throw new CsiFault('FAILED_PRECONDITION', unsupported);
  if (!request.staging_target_path) throw new CsiFault('FAILED_PRECONDITION', 'staging_target_path: is required');
  return {
    volume: request.volume_id,
    path: request.staging_target_path,
    capability: request.volume_capability,
    secrets: request.secrets,
    options: request.volume_context,
  };
}

export function nodeService(system: System, node: string, runDirectory: string, attach: Attach = 'auto'): Handlers {
  const stager = new Stager(system, runDirectory, attach);
  const turns = new CallQueue();
  const inTurn = <T extends { volume_id: string }>(schema: z.ZodType<T>, work: (request: T) => Promise<unknown>) =>
    handler(schema, (request) => turns.take(request.volume_id, () => work(request)));

  async function withDevice(
    request: z.infer<typeof published>,
    use: (device: OpenDevice, mount?: Mount) => Promise<object>,
  ): Promise<object> {
    const { volume_id: volume, volume_path: target } = request;
    const device = await stager.devices.open(volume);
    try {
      const mount = device && (await stager.locate(device, target));
      // Staging a raw device mounts nothing.
      if (device && (mount || target === request.staging_target_path)) return await use(device, mount);
      const hint = (await mountAt(target))
        ? '; its device has died or it was taken elsewhere, so its pod must be deleted'
        : '';
      throw new Fault('NotFound', `volume ${volume} is not at ${target}${hint}`);
    } finally {
      await device?.handle.close();
    }
  }

  async function usageOf(device: OpenDevice, mount?: Mount): Promise<object[]> {
    if (!mount || !isFilesystem(mount.type))
      return [{ unit: 'BYTES', total: await stager.devices.sizeBytesOf(device) }];
    const { bsize, blocks, bfree, bavail, files, ffree } = await statfs(mount.path).catch(throwFailed);
    return [
      { unit: 'BYTES', total: blocks * bsize, used: (blocks - bfree) * bsize, available: bavail * bsize },
      { unit: 'INODES', total: files, used: files - ffree, available: ffree },
    ];
  }

  return {
    NodeGetCapabilities: capabilities(
      'STAGE_UNSTAGE_VOLUME',
      'GET_VOLUME_STATS',
      'EXPAND_VOLUME',
      'SINGLE_NODE_MULTI_WRITER',
      'GET_VOLUME_HEALTH',
    ),
    NodeGetInfo: constant({ node_id: node }),
    NodeStageVolume: inTurn(staging, (request) =>
      stager.stage(stagingOf(request), (device) => stager.growFilesystemToDevice(stagingOf(request), device)),
    ),
    NodeUnstageVolume: inTurn(staging.pick({ volume_id: true, staging_target_path: true }), (request) =>
      stager.unstage(request.volume_id, request.staging_target_path),
    ),
    NodePublishVolume: inTurn(publication, (request) =>
      stager.publish(stagingOf(request), request.target_path, request.readonly),
    ),
    NodeUnpublishVolume: inTurn(z.object({ volume_id: text, target_path: path }), async (request) => {
      await stager.sync(request.volume_id, request.target_path);
      await stager.unpublish(request.target_path);
    }),
    NodeGetVolumeStats: handler(published, (request) =>
      withDevice(request, async (device, mount) => ({ usage: await usageOf(device, mount) })),
    ),
    NodeGetVolumeHealth: handler(z.object({ volume_id: text }), async ({ volume_id }) => {
      const reason = await stager.devices.troubleOf(volume_id);
      const health_statuses = reason ? [{ status: 'INACCESSIBLE', reason, message: TROUBLES[reason] }] : [];
      return { volume_health: { volume_id, health_statuses } };
    }),
    NodeExpandVolume: handler(expansion, (request) => {
      if (request.volume_capability) expectSupported(request.volume_capability);
      // Throws OUT_OF_RANGE for a size that no volume can have. The kubelet would otherwise retry for ever.
      sizeWithin(request.capacity_range, 0);
      const grow = async (device: OpenDevice, given?: Mount) => {
        // The staging mount is preferred, since the pod's mount may be read-only.
        const where = (await stager.locate(device, request.staging_target_path ?? request.volume_path)) ?? given;
        return {
          capacity_bytes: await stager.grow(request.volume_id, device, where, request.capacity_range.required_bytes),
        };
      };
      return turns.take(request.volume_id, () => withDevice(request, grow));
    }),
  };
}
