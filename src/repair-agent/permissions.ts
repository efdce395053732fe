// What the holder of an agent's or an engine's certificate may ask of an agent. A method that is not named is refused.
import * as journal from '../protocol/journal-methods.js';
import * as pool from '../protocol/pool-methods.js';
import { READ_SPANS } from '../protocol/spans.js';
import type { Permissions } from '../wire/roles.js';

const namesOf = (methods: readonly { name: string }[]) => new Set(methods.map(({ name }) => name));

const FOR_BOTH = [
  ...[pool.READ, READ_SPANS, pool.DESCRIBE, pool.SUM, pool.HOLDS, pool.WRITE],
  ...[pool.FETCH_PLACEMENT, pool.OFFER_PLACEMENT, pool.GOSSIP, pool.FETCH_LISTS, pool.PULL_LISTS, pool.PULL_PIECE],
];

/** An agent has no say over journals, and publishes no live list. service.ts keeps its writes from replacing a block. */
const PERMITTED = {
  agent: namesOf([...FOR_BOTH, pool.REBUILD]),
  engine: namesOf([
    ...FOR_BOTH,
    ...[pool.ROOM, pool.PUBLISH, pool.PUSH_LISTS],
    ...[journal.FENCE, journal.PROBE, journal.FETCH, journal.APPEND, journal.REPLACE],
  ]),
};

export const agentPermits: Permissions = (role, method) => PERMITTED[role].has(method);
