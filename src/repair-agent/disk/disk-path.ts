// One `--disk` directory: its queue, and the record that says which disk is there and in which format.
import { join } from 'node:path';
import * as z from 'zod';
import { id } from '../../crds/kind.js';
import { RecordFormat } from '../../protocol/record-format.js';
import { Fault } from '../../system/fault.js';
import type { Files } from '../../system/files.js';
import type { DiskId } from '../../system/ids.js';
import { withLogFields, type System } from '../../system/system.js';
import type { DirectBlocks } from '../blocks/direct-blocks.js';
import type { Limits } from '../containers/limits.js';
import { DiskQueue } from './disk-queue.js';
import { queuedFiles } from './queued-files.js';

const identity = z.object({ id: id.disk, format: z.literal(2).optional() });
export type Identity = z.infer<typeof identity>;
/** The record has the version of the disk's format, so a release that cannot read the blocks refuses the disk. */
const [IDENTITY_1, IDENTITY] = [new RecordFormat('disk', 1, identity), new RecordFormat('disk', 2, identity)];

/**
 * One `--disk` directory and its queue. It outlives each disk mounted there, because a removed disk's calls may still
 * be running.
 */
export class DiskPath {
  /** By path, the journal members whose copies the page cache may misrepresent. */
  readonly failedJournals = new Map<string, Fault>();
  /** Its logger names the disk by its path. */
  readonly system: System;
  readonly files: Files;
  /** Only tests set it. */
  containerLimits?: Limits;
  directBlocks?: DirectBlocks | undefined;
  /** Called when the disk may hold other blocks than its last listing showed. */
  onDoubt?: () => void;

  constructor(
    system: System,
    readonly path: string,
    readonly queue = new DiskQueue(system.clock, 16),
  ) {
    this.system = withLogFields(system, { disk: path });
    this.files = queuedFiles(this.system, queue);
  }

  /** The id of the disk that is there now. */
  async readId(): Promise<DiskId | undefined> {
    return (await this.readIdentity())?.id;
  }

  readIdentity(): Promise<Identity | undefined> {
    return IDENTITY.read(this.files, join(this.path, 'disk'));
  }

  /** The store's lock is on the record, so no second process may replace the record once it is raised. */
  async raiseIdentity(): Promise<void> {
    const record = await this.files.open(join(this.path, 'disk'), 'read');
    try {
      if (!record.tryLock()) throw new Fault('Conflict', 'another agent is using the disk');
      const found = await this.readIdentity();
      if (found && !found.format) await this.writeIdentity({ id: found.id, format: 2 });
    } finally {
      await record.close();
    }
  }

  writeIdentity(value: Identity): Promise<void> {
    return (value.format ? IDENTITY : IDENTITY_1).write(this.files, join(this.path, 'disk'), value);
  }
}
