// What block-table.ts and journal-ends.ts have in common. The addon keeps both in one table.

export interface TableHandle {
  readonly brand: 'table';
}

/** How many requests were answered, and how long they took together. */
export interface Latency {
  requests: number;
  ms: number;
  /** The part of that in their sockets, where it is known. */
  waitedMs?: number;
}
