import { join } from 'node:path';
import * as z from 'zod';
import { id } from '../crds/kind.js';
import { RecordFormat } from '../pool/record.js';
import { makeDirectories, replaceFile } from '../system/durable.js';
import { Fault, ignoring, isFault } from '../system/fault.js';
import { newId, type System } from '../system/system.js';
import { inBytes } from '../system/words.js';
import { DiskHealth } from './disk-health.js';

const TEMPORARY = /^unilrc-[0-9a-f]{24}$/;
const IDENTITY = new RecordFormat('disk', 1, z.object({ id }));

/** The ends of a disk that data, and then upkeep and repair, leave free. Lists and journals use the last. */
export const dataReserve = (capacityBytes: number): number =>
  Math.min(capacityBytes * 0.2, (256 << 20) + capacityBytes * 0.02);
const lastReserve = (capacityBytes: number) => dataReserve(capacityBytes) / 4;

/** A directory that holds blocks. Its id is in it, so a wiped disk is a new one and a moved disk is the same. */
export class DataDisk {
  readonly health: DiskHealth;
  private writingBytes = 0;

  private constructor(
    private readonly system: System,
    readonly path: string,
    readonly id: string,
  ) {
    this.health = new DiskHealth(system, path, () => this.tryWrite());
  }

  /** Gives a directory that has no id a new one. Returns `known` if that is still the disk there. */
  static async open(system: System, path: string, known?: DataDisk): Promise<DataDisk> {
    const { files } = system;
    let identity = await IDENTITY.read(files, join(path, 'disk'));
    if (known && identity?.id === known.id) return known;
    if (!identity) await IDENTITY.write(files, join(path, 'disk'), (identity = { id: newId(system) }));
    const disk = new DataDisk(system, path, identity.id);
    // A disk that is full or read-only still has blocks to serve.
    await disk.clearTemporary().catch(ignoring());
    return disk;
  }

  poolPath(pool: string): string {
    return join(this.path, 'pools', pool);
  }

  temporaryPath(): string {
    return join(this.path, 'tmp', `unilrc-${newId(this.system)}`);
  }

  /** `freeBytes` is the room for new data. */
  async space(): Promise<{ capacityBytes: number; freeBytes: number }> {
    const { capacityBytes, freeBytes } = await this.system.files.space(this.path);
    return { capacityBytes, freeBytes: Math.max(0, Math.floor(freeBytes - dataReserve(capacityBytes))) };
  }

  async takesRepairs(): Promise<boolean> {
    const space = await this.system.files.space(this.path).catch(ignoring());
    return !this.health.fault && !!space && space.freeBytes > lastReserve(space.capacityBytes);
  }

  expectWritable(): void {
    if (!this.health.isWritable) throw new Fault('Failed', 'its disk cannot be written');
  }

  async withRoomFor(bytes: number, mayUseReserve: boolean, write: () => Promise<void>): Promise<void> {
    this.expectWritable();
    const { capacityBytes, freeBytes } = await this.system.files.space(this.path);
    const reserve = (mayUseReserve ? lastReserve : dataReserve)(capacityBytes);
    if (freeBytes - this.writingBytes - bytes < reserve) {
      throw new Fault('NoSpace', `its disk is full, but for a reserve of ${inBytes(reserve)}`);
    }
    this.writingBytes += bytes;
    try {
      await write();
    } catch (error) {
      if (isFault(error, 'Failed')) this.health.strike(error.message);
      throw error;
    } finally {
      this.writingBytes -= bytes;
    }
  }

  /** These were being written when the last agent died. Other names may be the user's own files. */
  private async clearTemporary(): Promise<void> {
    const { files } = this.system;
    for (const name of await files.list(join(this.path, 'tmp')))
      if (TEMPORARY.test(name)) await files.remove(join(this.path, 'tmp', name));
    await makeDirectories(files, this.path, join(this.path, 'tmp'));
  }

  private async tryWrite(): Promise<void> {
    const { files } = this.system;
    const path = this.temporaryPath();
    await files.makeDirectory(join(this.path, 'tmp'));
    await replaceFile(files, path, [Buffer.from('probe')], this.temporaryPath());
    await files.remove(path);
  }
}
