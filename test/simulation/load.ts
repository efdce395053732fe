// Reads, writes and flushes on one owner's device, each checked against a model.
import assert from 'node:assert/strict';
import { range } from '../../src/system/collections.js';
import { isFault } from '../../src/system/fault.js';
import { mixedBytes } from '../support/contents.js';
import { isJournalDurable } from './audit.js';

const LANES = 3;
const ACTIONS = ['write', 'write', 'write', 'write', 'zero', 'read', 'read', 'flush', 'flush'];

/** Each lane has a part of the disk to itself. An answer that comes after the process has died is nobody's. */
export async function readAsServer(device, offset, length) {
  const { parts, end } = await device.borrow(offset, length);
  const data = Buffer.concat(parts);
  end();
  return data;
}

export class Load {
  isOn = true;
  /** Once the owner has been replaced, it may fail in any way, but must not be wrong. */
  isReplaced = false;
  /** How many lanes wait for the device. */
  waiting = 0;

  constructor(world, engine, model, onWrite) {
    Object.assign(this, { world, engine, model, onWrite });
    const restMs = world.random.pick([100, 1000, 1000, 4000]);
    const lanes = range(LANES).map((lane) => this.run(lane, restMs));
    this.done = Promise.all(lanes);
  }

  async run(lane, restMs) {
    const { world, engine } = this;
    const { random } = world;
    while (this.isOn && engine.process.alive) {
      // A busy load comes in bursts, which keeps a seed short.
      for (let burst = 1 + random.below(4); burst > 0 && this.isOn; burst--) {
        this.waiting++;
        const outcome = await this.act(lane).catch((error) => error);
        this.waiting--;
        if (outcome && this.isReplaced && isFault(outcome)) return;
        if (outcome && engine.process.alive) throw outcome;
      }
      await engine.process.pause(random.below(8) === 0 ? 8000 : restMs);
    }
  }

  async act(lane) {
    const { world, engine, model } = this;
    const { random } = world;
    const { device, process } = engine;
    const room = model.bytes.length / LANES;
    const grain = random.pick([1, 512, 4096, 4096, 4096]);
    const length = grain * (1 + random.below(Math.ceil(random.pick([4096, 4096, 12_000, 30_000]) / grain)));
    const offset = lane * room + grain * random.below(Math.floor((room - length) / grain) + 1);
    const action = random.pick(ACTIONS);
    if (action === 'read') {
      const data = await readAsServer(device, offset, length);
      assert.ok(data.equals(model.bytes.subarray(offset, offset + length)), `a read at ${offset} gave wrong bytes`);
    } else if (action === 'flush') {
      const acknowledge = model.flush();
      await device.flush();
      if (process.alive) acknowledge();
      const isOwner = process.alive && !this.isReplaced;
      assert.ok(!isOwner || isJournalDurable(world, engine.parts.journal), 'a flush is not durable on a majority');
      world.count('flushes');
    } else {
      const data = action === 'write' ? mixedBytes(random, length) : Buffer.alloc(length);
      const acknowledge = model.write(offset, data);
      this.onWrite(offset, length, model);
      const writing = action === 'write' ? device.write(offset, data) : device.zero(offset, length);
      const refusal = await writing.catch((error) => (isFault(error, 'NoSpace') ? error : Promise.reject(error)));
      const [first, end] = [Math.floor(offset / 4096), Math.ceil((offset + length) / 4096)];
      const found = refusal && (await device.read(first * 4096, (end - first) * 4096));
      if (process.alive && found) model.refuse(first, found);
      else if (process.alive) acknowledge();
      world.count(refusal ? 'writes refused for space' : 'writes');
    }
  }

  /** Resolves once what was begun has been answered. */
  async stop() {
    this.isOn = false;
    await this.world.within(120_000, 'I/O never finished', () => this.waiting === 0 || !this.engine.process.alive);
  }
}
