// One tenure of a volume on this node. Its engine is resumed as often as it stops, until it is fenced or released.
import { join } from 'node:path';
import { clearSocketPath, serveNbd } from '../../nbd/server.js';
import type { Cluster } from '../../pool/client.js';
import { Fault, ignoring, isFault } from '../../system/fault.js';
import type { OwnerToken } from '../../system/ids.js';
import { Loop } from '../../system/loop.js';
import { withLogFields, type System } from '../../system/system.js';
import type { Engine } from '../../volume/engine.js';
import { Keyring } from '../../volume/frames/keys.js';
import type { Meter } from '../../volume/meter.js';
import { resumeVolume } from '../../volume/open.js';
import { exportPath } from '../engine-protocol.js';
import { ServedDevice } from './served-device.js';

export interface HostConfig {
  readonly meter?: Meter;
  readonly cluster: Cluster;
  /** The directory of the sockets and exports, which is shared with the node plugin. */
  readonly runDir: string;
  readonly options: Parameters<typeof resumeVolume>[3];
}

export class Attachment {
  /** Set once the tenure has been fenced or released, and so can never be served again. */
  isOver = false;
  private whyNotServed = 'it is being opened';
  private readonly system: System;
  private readonly loop: Loop;

  constructor(
    private readonly config: HostConfig,
    readonly name: string,
    readonly token: OwnerToken,
    private readonly dataKey: Buffer | undefined,
    private running?: Engine,
  ) {
    this.system = withLogFields(config.cluster.system, { volume: name });
    this.loop = new Loop(this.system, `serving volume ${name}`, 500, (stopping) => this.serve(stopping));
  }

  get engine(): Engine {
    if (this.running && !this.running.parts.context.signal.aborted) return this.running;
    throw new Fault('Unavailable', `volume ${this.name} is not being served at the moment: ${this.whyNotServed}`);
  }

  async release(): Promise<void> {
    if (!this.isOver) await this.engine.release().catch(ignoring('Fenced'));
    await this.loop.stop();
    await this.end();
  }

  private async serve(stopping: AbortSignal): Promise<void> {
    if (this.isOver) return;
    const { cluster, runDir, options, meter } = this.config;
    const { log } = this.system;
    const socket = join(exportPath(runDir, this.token), 'socket');
    try {
      const engine = (this.running ??= await resumeVolume(cluster, this.name, this.token, {
        ...options,
        meter,
        keyring: this.dataKey && new Keyring({ dataKey: this.dataKey }),
        signal: stopping,
      }));
      await clearSocketPath(socket);
      const { context, share } = engine.parts;
      const device = new ServedDevice(engine.device, context);
      const server = await serveNbd(socket, this.name, device, log, this.system.clock, () => share.requestBytes, {
        resending: true,
      });
      log.info({}, 'the volume is being served');
      const reason = await engine.ended;
      this.running = undefined;
      await server.close();
      throw reason;
    } catch (error) {
      if (isFault(error)) this.whyNotServed = error.message;
      if (!isFault(error, 'Fenced')) throw error;
      log.warn({}, error.message);
      await this.end();
      void this.loop.stop();
    }
  }

  /** Removes the export, so that a block device that is still connected to it fails from now on. */
  private async end(): Promise<void> {
    await this.config.cluster.system.files.remove(exportPath(this.config.runDir, this.token));
    this.isOver = true;
    this.config.meter?.forget(this.name);
  }
}
