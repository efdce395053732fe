// The simulation's model of native/net/direct_server.h. test/wire/block-table.test.ts holds both to the same behaviour.
import { pageChecksums } from '../../src/codec/checksum.js';
import { APPEND } from '../../src/protocol/journal-methods.js';
import { decodeSpans, READ_SPANS, SPAN_BYTES, SPAN_KEY_BYTES } from '../../src/protocol/spans.js';
import { bytesIn } from '../../src/protocol/stripe.js';
import { ensure, sum } from '../../src/system/collections.js';
import { ignoring, isFault } from '../../src/system/fault.js';
import { SMALL_READ_BYTES } from '../../src/wire/block-table.js';
import { SimulatedJournalEnds } from './simulated-journal-ends.js';

const PATIENCE_MS = 100;
const MOST_BYTES = 8 << 20;
const noRequests = () => ({ requests: 0, ms: 0 });

export class SimulatedBlockTable {
  sites = new Map();
  counted = noRequests();
  smallReads = new Map();

  constructor(process) {
    this.process = process;
    this.journalEnds = new SimulatedJournalEnds(process);
  }

  add = (key, site) => !!this.sites.set(key, site);
  remove = (key) => void this.sites.delete(key);

  totals = () => ({ ...this.counted });
  smallReadsOn = (disk) => ({ ...(this.smallReads.get(disk) ?? noRequests()) });

  /** Answers the frame on the link, or gives it to the service. */
  serve(frame, link, handOver) {
    if (frame.header.method === APPEND.name && link.mayAppend) return this.journalEnds.serve(frame, link, handOver);
    const spans = frame.header.method === READ_SPANS.name && this.spansOf(frame.body);
    if (!spans) return handOver();
    const { process, counted } = this;
    const startMs = process.simulation.nowMs;
    let isOver = false;
    const end = (parts) => {
      if (isOver) return;
      isOver = true;
      cancel();
      if (!parts?.every(Boolean)) return handOver();
      const isSmall = sum(spans.map(({ length }) => length)) <= SMALL_READ_BYTES;
      for (const each of isSmall ? [counted, ensure(this.smallReads, spans[0].disk, noRequests)] : [counted])
        Object.assign(each, { requests: each.requests + 1, ms: each.ms + process.simulation.nowMs - startMs });
      void link.send({ id: frame.header.id, result: {} }, parts);
    };
    const cancel = process.after(PATIENCE_MS, end);
    void Promise.all(spans.map((span) => this.read(span).catch(ignoring('Failed', 'NotFound')))).then((parts) =>
      process.act(() => end(parts)),
    );
  }

  spansOf(body) {
    try {
      const spans = decodeSpans(body).map(({ disk, offset, length }, index) => {
        const key = body.toString('hex', index * SPAN_BYTES, index * SPAN_BYTES + SPAN_KEY_BYTES);
        return { disk, offset, length, site: this.sites.get(key) };
      });
      const isThere = ({ offset, length, site }) => site && offset + length <= site.checksums.length * 1024;
      return spans.every(isThere) && spans.reduce((all, { length }) => all + length, 0) < MOST_BYTES && spans;
    } catch (error) {
      if (isFault(error, 'Invalid')) return false;
      throw error;
    }
  }

  async read({ offset, length, site: { fileName, positionBytes, checksums } }) {
    const [file, data] = [await this.process.system.files.open(fileName, 'read'), Buffer.alloc(length)];
    const isWhole = (await file.read(data, positionBytes + offset)) === length;
    const wanted = checksums.subarray(offset / 1024, (offset + length) / 1024);
    return isWhole && bytesIn(pageChecksums(data)).equals(wanted) && data;
  }
}
