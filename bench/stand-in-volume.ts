// A real engine, in this process, whose volume has real metadata over segments that were never stored.
import { randomInt } from 'node:crypto';
import { setImmediate, setTimeout } from 'node:timers/promises';
import { createVolume } from '../src/admin/volumes.js';
import { PAGE_BYTES } from '../src/codec/checksum.js';
import type { Cluster } from '../src/pool/client.js';
import { must } from '../src/system/collections.js';
import { asId } from '../src/system/ids.js';
import { newId } from '../src/system/system.js';
import type { Engine } from '../src/volume/engine.js';
import { segmentOf, STRIDE_PAGES } from '../src/volume/map/extents.js';
import { openVolume } from '../src/volume/open.js';

/** The data of a stripe of six blocks of 1 MiB. */
const SEGMENT_PAGES = 1535;
/** So many writes reach the engine in one turn of its event loop. */
const QUEUE_DEPTH = 128;
/** The stand-ins belong to no volume, so that no agent looks for their blocks. */
const STAND_IN = { owner: asId<'volume'>('a'.repeat(24)), run: asId<'run'>('b'.repeat(24)), blockBytes: 1 << 20 };

export class StandInVolume {
  readonly pages: number;
  private running?: Engine;

  constructor(
    private readonly cluster: Cluster,
    private readonly name: string,
    private readonly gib: number,
  ) {
    this.pages = (gib * 2 ** 30) / PAGE_BYTES;
  }

  get engine(): Engine {
    return must(this.running);
  }

  /** Makes the volume, and fills it from end to end. */
  async create(): Promise<void> {
    await createVolume(this.cluster, this.name, { pool: 'main', size: `${this.gib}Gi` });
    await this.open();
    for (let page = 0, count = 1; page < this.pages; page += SEGMENT_PAGES, count++) {
      const pageCount = Math.min(SEGMENT_PAGES, this.pages - page);
      this.engine.parts.map.set({ page, pageCount, address: this.addSegment(pageCount) });
      if (count % 4096 === 0) await this.checkpoint();
    }
    await this.checkpoint();
  }

  /** Compaction is off, since it would read the stand-ins. */
  async open(): Promise<void> {
    this.running = await openVolume(this.cluster, this.name, { node: 'bench', leaseMs: 30_000 });
    this.running.compactor.pass = () => Promise.resolve(false);
  }

  async overwriteAtRandom(pages: number): Promise<void> {
    for (let left = Math.ceil(pages); left > 0; left -= SEGMENT_PAGES) {
      const count = Math.min(left, SEGMENT_PAGES);
      const address = this.addSegment(count);
      for (let index = 0; index < count; index++) {
        this.engine.parts.map.set({ page: randomInt(this.pages), pageCount: 1, address: address + index });
        if (index % QUEUE_DEPTH === 0) await setImmediate();
      }
    }
  }

  async findRandomPage(): Promise<void> {
    const [{ map }, page] = [this.engine.parts, randomInt(this.pages)];
    const [extent] = await map.resolve(page, page + 1);
    must(await map.index.sealedAs(segmentOf(must(extent))));
  }

  /** With all the upkeep that falls due after it. */
  async checkpoint(isSnapshot = false): Promise<void> {
    const { checkpointer, device, parts } = this.engine;
    const id = newId<'snapshot'>(this.cluster.system);
    // The volume counts as being written, so its upkeep is that of a busy one.
    parts.deviceState.admit('write');
    await checkpointer.checkpoint((all) =>
      isSnapshot ? [...all, { id, name: `snapshot-${id}`, size: device.size }] : all,
    );
    do parts.deviceState.admit('write');
    while (await parts.map.index.tidy());
  }

  /** With the upkeep that frees what they held. */
  async deleteOldestSnapshots(count: number): Promise<void> {
    await this.engine.checkpointer.checkpoint((all) => all.slice(count));
    await this.rest();
  }

  /** Waits for the upkeep that an idle volume does. */
  async rest(): Promise<void> {
    const { checkpointer, parts } = this.engine;
    while (!parts.deviceState.isIdle || (await parts.map.index.tidy()) || checkpointer.isDirty) await setTimeout(10);
  }

  /** Returns the address of its first page. */
  private addSegment(pages: number): number {
    const { sealedSegments, writeBuffer } = this.engine.parts;
    const number = writeBuffer.nextSegment++;
    sealedSegments.set(number, { blob: { ...STAND_IN, seq: number, bytes: pages * PAGE_BYTES }, pages });
    return number * STRIDE_PAGES;
  }
}
