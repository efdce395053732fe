// The bytes that a volume's owners have exchanged with agents in other zones, as its status gives them.
import * as z from 'zod';
import { sum } from '../system/collections.js';
import { natural } from './kind.js';

export const traffic = z.object({
  read: natural.describe('Data and map read for its users.'),
  write: natural.describe('New data, with its parities.'),
  journal: natural.describe("Flushed writes, for its journal's members."),
  upkeep: natural.describe('What compaction read and wrote, and its checkpoints.'),
});
export type Traffic = z.infer<typeof traffic>;
export type TrafficPurpose = keyof Traffic;
export const TRAFFIC_PURPOSES = traffic.keyof().options;

export function trafficOf(all: readonly Traffic[]): Traffic {
  const total = (purpose: TrafficPurpose) => Math.min(Number.MAX_SAFE_INTEGER, sum(all.map((each) => each[purpose])));
  return { read: total('read'), write: total('write'), journal: total('journal'), upkeep: total('upkeep') };
}
