// One ownership of a volume on this node. Its engine is resumed as often as it stops, until it is fenced or released.
import { join } from 'node:path';
import type { Cluster } from '../pool/client.js';
import { Fault, ignoring, isFault } from '../system/fault.js';
import { Loop } from '../system/loop.js';
import type { BlockDevice } from '../volume/device.js';
import type { Engine } from '../volume/engine.js';
import { clearSocketPath, serveNbd } from '../volume/nbd/server.js';
import { resumeVolume } from '../volume/open.js';
import { exportPath } from './engine-protocol.js';

export interface Site {
  readonly cluster: Cluster;
  readonly run: string;
  readonly options: Parameters<typeof resumeVolume>[3];
}

export class Attachment {
  /** Set once it can never be served again. */
  isOver = false;
  private trouble = 'it is being opened';
  private readonly loop: Loop;

  constructor(
    private readonly site: Site,
    readonly name: string,
    readonly token: string,
    private running?: Engine,
  ) {
    this.loop = new Loop(site.cluster.system, `serving volume ${name}`, 500, (stopping) => this.serve(stopping));
  }

  get engine(): Engine {
    if (this.running && !this.running.parts.life.signal.aborted) return this.running;
    throw new Fault('Unavailable', `volume ${this.name} is not being served at the moment: ${this.trouble}`);
  }

  async release(): Promise<void> {
    if (!this.isOver) await this.engine.release().catch(ignoring('Fenced'));
    await this.loop.stop();
    await this.end();
  }

  private async serve(stopping: AbortSignal): Promise<void> {
    if (this.isOver) return;
    const { cluster, run, options } = this.site;
    const socket = join(exportPath(run, this.token), 'socket');
    try {
      const engine = (this.running ??= await resumeVolume(cluster, this.name, this.token, {
        ...options,
        signal: stopping,
      }));
      await clearSocketPath(socket);
      const server = await serveNbd(socket, this.name, resumable(engine), cluster.system.log);
      cluster.system.log.info({ volume: this.name }, 'the volume is being served');
      const reason = await engine.ended;
      this.running = undefined;
      await server.close();
      throw reason;
    } catch (error) {
      if (isFault(error)) this.trouble = error.message;
      if (!isFault(error, 'Fenced')) throw error;
      cluster.system.log.warn({ volume: this.name }, error.message);
      await this.end();
      void this.loop.stop();
    }
  }

  /** A device that still leads here fails from now on. */
  private async end(): Promise<void> {
    await this.site.cluster.system.files.remove(exportPath(this.site.run, this.token));
    this.isOver = true;
  }
}

/** An engine that stops without being fenced will be resumed, so its client is told to ask again, and not to fail. */
function resumable({ device, parts: { life } }: Engine): BlockDevice {
  const fail = (error: unknown): never => {
    const passing = isFault(error) && life.signal.aborted && !isFault(life.signal.reason, 'Fenced');
    throw passing ? new Fault('Stopped', error.message) : error;
  };
  return {
    get size() {
      return device.size;
    },
    read: (offset, length) => device.read(offset, length).catch(fail),
    write: (offset, data) => device.write(offset, data).catch(fail),
    zero: (offset, length) => device.zero(offset, length).catch(fail),
    flush: () => device.flush().catch(fail),
    allocation: (offset, length, most) => device.allocation(offset, length, most).catch(fail),
  };
}
