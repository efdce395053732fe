import { join } from 'node:path';
import * as z from 'zod';
import { id } from '../crds/kind.js';
import { RecordFormat } from '../pool/record.js';
import { makeDirectories } from '../system/durable.js';
import { Fault } from '../system/fault.js';
import { newId, type System } from '../system/system.js';
import { inBytes } from '../system/words.js';

const TEMPORARY = /^unilrc-[0-9a-f]{24}$/;
const IDENTITY = new RecordFormat('disk', 1, z.object({ id }));

/** The ends of a disk that data, and then upkeep and repair, leave free. Lists and journals use the last. */
const dataReserve = (capacityBytes: number) => Math.min(capacityBytes * 0.2, (256 << 20) + capacityBytes * 0.02);
const lastReserve = (capacityBytes: number) => dataReserve(capacityBytes) / 4;

/** A directory that holds blocks. Its id is in it, so a wiped disk is a new one and a moved disk is the same. */
export class DataDisk {
  private writingBytes = 0;

  private constructor(
    private readonly system: System,
    readonly path: string,
    readonly id: string,
  ) {}

  /** Gives a directory that has no id a new one. Returns `known` if that is still the disk there. */
  static async open(system: System, path: string, known?: DataDisk): Promise<DataDisk> {
    const { files } = system;
    let identity = await IDENTITY.read(files, join(path, 'disk'));
    if (known && identity?.id === known.id) return known;
    if (!identity) await IDENTITY.write(files, join(path, 'disk'), (identity = { id: newId(system) }));
    // These were being written when the last agent died. Other names may be the user's own files.
    for (const name of await files.list(join(path, 'tmp')))
      if (TEMPORARY.test(name)) await files.remove(join(path, 'tmp', name));
    await makeDirectories(files, path, join(path, 'tmp'));
    return new DataDisk(system, path, identity.id);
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

  async withRoomFor(bytes: number, mayUseReserve: boolean, write: () => Promise<void>): Promise<void> {
    const { capacityBytes, freeBytes } = await this.system.files.space(this.path);
    const reserve = (mayUseReserve ? lastReserve : dataReserve)(capacityBytes);
    if (freeBytes - this.writingBytes - bytes < reserve) {
      throw new Fault('NoSpace', `its disk is full, but for a reserve of ${inBytes(reserve)}`);
    }
    this.writingBytes += bytes;
    await write().finally(() => (this.writingBytes -= bytes));
  }
}
