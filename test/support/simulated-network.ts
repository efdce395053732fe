// Connections between simulated processes, which behave as TCP's do: what is cut off is late, and never lost.
import { SimulatedBlockTable } from './simulated-block-table.js';

export class Routes {
  /** By address. */
  listeners = new Map();
  /** By host: the longest that a frame to or from it takes, where that is not a millisecond. */
  slowMs = new Map();
  /** By direction: what waits for it to be mended. */
  cuts = new Map();

  cut(from, to) {
    if (!this.isCut(from, to)) this.cuts.set(`${from} ${to}`, []);
  }

  isCut = (from, to) => this.cuts.size > 0 && this.cuts.has(`${from} ${to}`);

  whenOpen(from, to, send) {
    if (this.isCut(from, to)) this.cuts.get(`${from} ${to}`).push(send);
    else send();
  }

  /** Those of one host, or all. */
  mend(host) {
    for (const [direction, waiting] of [...this.cuts]) {
      if (host && !direction.split(' ').includes(host)) continue;
      this.cuts.delete(direction);
      for (const send of waiting) send();
    }
    if (!host) this.slowMs.clear();
  }
}

/** What JSON would make of a value. Going through its text takes several times as long. */
function asJson(value) {
  if (typeof value === 'string' || typeof value === 'boolean' || Number.isSafeInteger(value)) return value;
  if (Array.isArray(value)) return value.map((each) => asJson(each ?? null));
  if (value?.constructor !== Object) return JSON.parse(JSON.stringify(value));
  const copy = {};
  for (const key in value) if (value[key] !== undefined) copy[key] = asJson(value[key]);
  return copy;
}

class End {
  open = true;
  bytes = 0;
  arrivalMs = 0;

  constructor(owner, address) {
    Object.assign(this, { owner, address });
    owner.ends.add(this.close);
  }

  /** Frames keep their order, and one that is on its way arrives even if its sender dies. */
  toOther(deliver) {
    const { owner, other } = this;
    const { simulation } = owner;
    const { routes } = simulation;
    routes.whenOpen(owner.host, other.owner.host, () => {
      const mostMs = routes.slowMs.get(owner.host) ?? routes.slowMs.get(other.owner.host) ?? 1;
      this.arrivalMs = Math.max(this.arrivalMs, simulation.nowMs + simulation.delay(mostMs));
      simulation.at(this.arrivalMs, () => other.owner.act(() => other.open && deliver(other)));
    });
  }

  shut(reason) {
    if (!this.open) return;
    this.open = false;
    this.owner.ends.delete(this.close);
    this.owner.after(0, () => this.events.closed(reason));
  }

  close = () => {
    if (this.open && this.other) this.toOther((other) => other.shut('the connection closed'));
    this.shut('the connection closed');
  };

  hold() {}

  traffic = () => this.bytes;

  async send(header, body = []) {
    const { owner, other } = this;
    if (!this.open || !other || !owner.alive) return;
    const frame = { header: asJson(header), body: Buffer.concat(body) };
    if (owner.simulation.onFrame(owner, this.address, header, frame.body) === 'drop') return this.close();
    for (const side of [this, other]) side.bytes += frame.body.length;
    this.toOther((end) => end.receive(frame));
  }

  receive(frame) {
    const handOver = () => this.open && (this.events.heard(), this.events.frame(frame));
    if (this.table) this.table.serve(frame, this, handOver);
    else handOver();
  }
}

export function networkOf(process) {
  const { routes } = process.simulation;
  return {
    connect(address, events) {
      const near = Object.assign(new End(process, address), { events });
      const server = routes.listeners.get(address);
      if (server?.process.alive) {
        const far = (near.other = Object.assign(new End(server.process, process.host), {
          other: near,
          table: server.table,
          mayAppend: server.table?.journalEnds.mayAppend(process.role ?? 'admin'),
        }));
        far.events = server.accept(far, process.role);
      } else {
        routes.whenOpen(address.split(':')[0], process.host, () => near.shut('connection refused'));
      }
      return near;
    },
    newBlockTable: () => new SimulatedBlockTable(process),
    async listen(host, port, accept, table) {
      routes.listeners.set(`${host}:${port}`, { process, accept, table });
      return { port, close: async () => routes.listeners.delete(`${host}:${port}`) };
    },
  };
}
