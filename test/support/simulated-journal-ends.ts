// The simulation's model of native/net/journal_append.h. test/wire/journal-ends.test.ts holds both to the same behaviour.
import { lengthOf, splitEntries } from '../../src/protocol/journal-methods.js';
import { ensure } from '../../src/system/collections.js';
import { faultOf } from '../../src/system/fault.js';
import { keyOf } from '../../src/wire/journal-ends.js';
import { handleOf } from './simulated-disk.js';

const PATIENCE_MS = 100;
const MOST_BYTES = 512 << 10;

export class SimulatedJournalEnds {
  ends = new Map();
  disks = new Map();
  mayAppend = () => false;

  constructor(process) {
    this.process = process;
  }

  appendsOn = (disk) => ({ requests: this.disks.get(disk)?.requests ?? 0, ms: this.disks.get(disk)?.ms ?? 0 });

  lend(disk, params, offer) {
    const key = keyOf(params);
    const end = { ...offer, disk: ensure(this.disks, disk, () => ({ requests: 0, ms: 0, overdue: 0 })) };
    const { simulation, host } = this.process;
    // As a copy of a descriptor does, it outlives the file's name.
    const file = simulation.disk(host).find(offer.fileName);
    if (!file) return undefined;
    end.own = handleOf(this.process, file, offer.fileName);
    this.ends.set(key, end);
    return {
      recall: () => void this.ends.delete(key),
      settle: () =>
        end.isWriting ? undefined : { next: end.next, positionBytes: end.positionBytes, failure: end.failure },
    };
  }

  /** Answers the frame on the link, or gives it to the service. */
  serve({ header, body }, link, handOver) {
    const { index, ...params } = header.params ?? {};
    const end = this.ends.get(keyOf(params));
    if (!end || end.isWriting || end.failure || end.next !== index || end.disk.overdue > 0) return handOver();
    const entries = splitEntries(body, index);
    const fits = body.length >= end.smallBytes || end.positionBytes + body.length <= end.smallLimitBytes;
    if (!fits || body.length > MOST_BYTES || entries.length === 0 || lengthOf(entries) !== body.length)
      return handOver();
    const { process } = this;
    const startMs = process.simulation.nowMs;
    let isLate = false;
    const cancel = process.after(PATIENCE_MS, () => ((isLate = true), end.disk.overdue++, handOver()));
    end.isWriting = true;
    void this.append(end, Buffer.from(body), entries.length).then(() =>
      process.act(() => {
        end.isWriting = false;
        cancel();
        if (isLate) return void end.disk.overdue--;
        if (end.failure) return handOver();
        Object.assign(end.disk, {
          requests: end.disk.requests + 1,
          ms: end.disk.ms + process.simulation.nowMs - startMs,
        });
        void link.send({ id: header.id, result: {} });
      }),
    );
  }

  async append(end, body, count) {
    let step = 'write';
    try {
      await end.own.write([body], end.positionBytes);
      step = 'sync';
      await end.own.sync();
      Object.assign(end, { next: end.next + count, positionBytes: end.positionBytes + body.length });
    } catch (error) {
      end.failure = { step, fault: faultOf(error) };
    }
  }
}
