// src/csi/controller: the CSI controller service, which the provisioner, resizer and snapshotter sidecars call.
//
// It only writes resources and waits on their status: the controller and the engines do the work. It keeps no state
// of its own, so it can be restarted at any point. This file has the calls, and provisioning.ts the longer steps.
import * as z from 'zod';
import type { ControlPlane } from '../../pool/client.js';
import { ignoring, isFault } from '../../system/fault.js';
import { findVolume, sizeBytesOf } from '../../volume/provision.js';
import { deleteSnapshot, growVolume, MAX_VOLUME_BYTES } from '../../volume/requests.js';
import { mostProvisionedBytes } from '../../volume/space/commitment.js';
import { CallQueue } from '../call-queue.js';
import { isResourceName, MOUNT_LEASE_MS } from '../engine-protocol.js';
import { capability, capacityRange, expectSupported, checkedName, leastBytesFor } from '../request-fields.js';
import { whyUnsupported, parameters, resourceNameFor, sizeWithin, text } from '../request-fields.js';
import { capabilities, handler, CsiFault, type Handlers } from '../rpc.js';
import { classParameters } from './class-parameters.js';
import { poolFor, provideSnapshot, provideVolume, removeVolume } from './provisioning.js';

const someCapabilities = z.array(capability, 'is required').min(1);

const creation = z.object({
  name: text,
  capacity_range: capacityRange.prefault({}),
  volume_capabilities: someCapabilities,
  parameters,
  mutable_parameters: parameters.refine((given) => Object.keys(given).length === 0, 'are not supported'),
  volume_content_source: z
    .object({ snapshot: z.object({ snapshot_id: text }).optional(), volume: z.object({ volume_id: text }).optional() })
    .refine(({ snapshot, volume }) => !snapshot !== !volume, 'must be either a snapshot or a volume')
    .optional(),
});

export function controllerService(plane: ControlPlane): Handlers {
  const { store } = plane;
  const [volumes, snapshots] = [new CallQueue(), new CallQueue()];
  return {
    ControllerGetCapabilities: capabilities(
      'CREATE_DELETE_VOLUME',
      'GET_CAPACITY',
      'CREATE_DELETE_SNAPSHOT',
      'CLONE_VOLUME',
      'EXPAND_VOLUME',
      'SINGLE_NODE_MULTI_WRITER',
    ),

    CreateVolume: handler(creation, async (request) => {
      const { volume_capabilities: wanted, volume_content_source: source } = request;
      expectSupported(...wanted);
      const { device, ...chosen } = classParameters(request.parameters);
      const volumeRequest = {
        name: resourceNameFor(request.name),
        ...chosen,
        range: request.capacity_range,
        leastBytes: Math.max(...wanted.map(leastBytesFor)),
        snapshot: source?.snapshot?.snapshot_id,
        source: source?.volume?.volume_id,
      };
      const volume = await volumes.take(volumeRequest.name, () => provideVolume(plane, volumeRequest));
      // Whoever made a clone's filesystem may have counted on small sectors.
      const isNewFilesystem = !source && wanted.every(({ mount }) => mount);
      const volume_context = { ...(isNewFilesystem && { sectorSize: '4096' }), ...device };
      const capacity_bytes = sizeBytesOf(volume);
      return { volume: { volume_id: volumeRequest.name, capacity_bytes, volume_context, content_source: source } };
    }),

    DeleteVolume: handler(z.object({ volume_id: text }), async ({ volume_id: id }) => {
      const remove = () =>
        removeVolume(plane, id, MOUNT_LEASE_MS).catch((error: unknown) => {
          throw isFault(error, 'Conflict') ? new CsiFault('FAILED_PRECONDITION', error.message) : error;
        });
      if (isResourceName(id)) await volumes.take(id, remove);
    }),

    ValidateVolumeCapabilities: handler(
      z.object({ volume_id: text, volume_capabilities: someCapabilities }),
      async ({ volume_id: id, volume_capabilities: wanted }) => {
        const sizeBytes = sizeBytesOf(await findVolume(store, checkedName('volume', id)));
        const leastBytes = Math.max(...wanted.map(leastBytesFor));
        const shortfall =
          sizeBytes < leastBytes && `it has ${sizeBytes} bytes, and that filesystem needs ${leastBytes}`;
        const message = whyUnsupported(...wanted) ?? shortfall;
        return message ? { message } : { confirmed: { volume_capabilities: wanted } };
      },
    ),

    GetCapacity: handler(
      z.object({ volume_capabilities: z.array(capability).default([]), parameters }),
      async (request) => {
        const pool = await poolFor(store, classParameters(request.parameters).pool).catch(ignoring('NotFound'));
        const freeBytes = whyUnsupported(...request.volume_capabilities) ? 0 : (pool?.status?.freeBytes ?? 0);
        // Volumes are thin, so one may be larger than the room that is left.
        const leftBytes =
          pool && freeBytes > 0 ? mostProvisionedBytes(pool) - (pool.status?.space?.provisionedBytes ?? 0) : 0;
        const value = Math.max(0, Math.min(MAX_VOLUME_BYTES, leftBytes));
        return { available_capacity: freeBytes, maximum_volume_size: { value } };
      },
    ),

    ControllerExpandVolume: handler(
      z.object({ volume_id: text, capacity_range: capacityRange, volume_capability: capability.optional() }),
      ({ volume_id: id, capacity_range: range, volume_capability: wanted }) =>
        volumes.take(id, async () => {
          if (wanted) expectSupported(wanted);
          const sizeBytes = sizeWithin(range, sizeBytesOf(await findVolume(store, checkedName('volume', id))));
          await growVolume(plane, id, sizeBytes);
          return { capacity_bytes: sizeBytes, node_expansion_required: true };
        }),
    ),

    CreateSnapshot: handler(z.object({ name: text, source_volume_id: text }), async (request) => {
      const [name, volume] = [resourceNameFor(request.name), request.source_volume_id];
      const { metadata, status } = await snapshots.take(name, () => provideSnapshot(plane, name, volume));
      const seconds = Math.floor(Date.parse(metadata.creationTimestamp ?? '') / 1000);
      const snapshot = { snapshot_id: name, source_volume_id: volume, size_bytes: status?.size, ready_to_use: true };
      return { snapshot: { ...snapshot, creation_time: { seconds } } };
    }),

    DeleteSnapshot: handler(z.object({ snapshot_id: text }), async ({ snapshot_id: id }) => {
      if (isResourceName(id)) await snapshots.take(id, () => deleteSnapshot(plane, id).catch(ignoring('NotFound')));
    }),
  };
}
