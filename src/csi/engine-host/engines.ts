// The engines that run on one thread: attaching, resuming and releasing their volumes.
import { join } from 'node:path';
import * as z from 'zod';
import { id, resourceName } from '../../crds/kind.js';
import { ErasureVolume } from '../../crds/volume.js';
import { RecordFormat } from '../../protocol/record-format.js';
import { makeDirectories } from '../../system/durable.js';
import { Fault } from '../../system/fault.js';
import { asId, type OwnerToken } from '../../system/ids.js';
import { tolerating, type System } from '../../system/system.js';
import { KeyRefusal } from '../../volume/frames/keys.js';
import { directoryNameOf, openVolume } from '../../volume/open.js';
import { isVisible } from '../../volume/provision.js';
import { exportPath, type Attached, type EngineCall, type VolumeSecrets } from '../engine-protocol.js';
import { Attachment, type HostConfig } from './attachment.js';
import { Keyrings, SECRET_HINT } from './keyrings.js';

export const EXPORT = new RecordFormat('export', 1, z.object({ volume: resourceName, dataKey: z.hex().optional() }));

/** What the host asks of each thread. It makes one call at a time for each volume. */
export type EngineThread = Pick<Engines, 'resume' | 'perform' | 'flush'>;

export class Engines {
  /** By the volume's name in the state directory. */
  private readonly attachments = new Map<string, Attachment>();
  private readonly keyrings: Keyrings;

  constructor(private readonly config: HostConfig) {
    this.keyrings = new Keyrings(config.cluster.system.files, config.runDir);
  }

  /** Starts to serve an export that the last process left. `dataKey` is in hex. */
  resume(volume: string, token: OwnerToken, dataKey?: string): Promise<void> {
    const key = dataKey === undefined ? undefined : Buffer.from(dataKey, 'hex');
    this.attachments.set(directoryNameOf(volume), new Attachment(this.config, volume, token, key));
    return Promise.resolve();
  }

  async flush(): Promise<void> {
    await Promise.allSettled([...this.attachments.values()].map(async ({ engine }) => engine.device.flush()));
  }

  async perform({ action, volume, secrets, device: kind }: EngineCall): Promise<Attached | undefined> {
    if (action === 'release') return this.release(volume).then(() => undefined);
    const attachment =
      action === 'mount' || action === 'attach'
        ? await this.attach(volume, secrets)
        : this.attachments.get(directoryNameOf(volume));
    if (!attachment || attachment.isOver) throw new Fault('NotFound', `volume ${volume} is not attached to this node`);
    const { device, parts } = attachment.engine;
    let formatting = false;
    if (action === 'formatted') await device.flush();
    if (action !== 'describe') {
      const isEmpty = action === 'mount' && (await parts.map.isEmpty());
      await parts.ownership.change((status) => {
        const owner = status.owner && {
          ...status.owner,
          device: kind ?? status.owner.device,
          deviceLost: action === 'lost' || undefined,
        };
        if (action === 'lost') return { ...status, owner };
        formatting = action === 'mount' && (!!status.formatting || isEmpty);
        return { ...status, owner, formatting: formatting || undefined };
      });
    }
    return { token: attachment.token, size: device.size, formatting, servesKernel: true };
  }

  private async attach(volume: string, secrets?: VolumeSecrets): Promise<Attachment> {
    const { cluster, runDir, options, meter } = this.config;
    const last = this.attachments.get(directoryNameOf(volume));
    if (last && !last.isOver) return last;
    const keyring = await this.keyrings.of(secrets);
    const engine = await openVolume(cluster, volume, { ...options, meter, keyring }).catch((error: unknown) => {
      throw error instanceof KeyRefusal ? new Fault(error.code, `${error.message}. ${SECRET_HINT}`) : error;
    });
    const [{ token }, { key }] = [engine.parts.ownership.tenure, engine.parts.packer];
    try {
      await makeDirectories(cluster.system.files, runDir, exportPath(runDir, token));
      await EXPORT.write(cluster.system.files, join(exportPath(runDir, token), 'export'), {
        volume,
        dataKey: key?.toString('hex'),
      });
    } catch (error) {
      await engine
        .release()
        .catch(tolerating(engine.parts.context.system, 'releasing a volume that could not be exported', 'Fenced'));
      meter?.forget(volume);
      throw error;
    }
    const attachment = new Attachment(this.config, volume, token, key, engine);
    this.attachments.set(directoryNameOf(volume), attachment);
    return attachment;
  }

  private async release(volume: string): Promise<void> {
    await this.attachments.get(directoryNameOf(volume))?.release();
    this.attachments.delete(directoryNameOf(volume));
    await this.releaseLeftovers(volume);
  }

  /** After a reboot, or a crash halfway through a call, this node may own a volume that no device leads to. */
  async releaseLeftovers(volume: string): Promise<void> {
    const { cluster, options } = this.config;
    const resource = await cluster.store.get(ErasureVolume, volume);
    const owner = resource && isVisible(resource) ? resource.status?.owner : undefined;
    if (owner?.mounted && owner.node === options.node)
      await (await openVolume(cluster, volume, { ...options, deadTokens: [owner.token], keyless: true })).release();
    const home = join(options.state.directory, directoryNameOf(volume));
    for (const token of await tokensIn(cluster.system, home)) await cluster.system.files.remove(join(home, token));
    await cluster.system.files.removeIfEmpty(home);
  }
}

/** Only directories that an engine made, since they get removed and the state directory may hold other things too. */
export async function tokensIn(system: System, home: string): Promise<OwnerToken[]> {
  // Listing a plain file gives Failed.
  const list = async (path: string) =>
    (await system.files.list(path).catch(tolerating(system, 'listing the state directory', 'Failed'))) ?? [];
  const tokens: OwnerToken[] = [];
  for (const name of await list(home))
    if (id.token.safeParse(name).success && (await list(join(home, name))).includes('lock')) tokens.push(asId(name));
  return tokens;
}
