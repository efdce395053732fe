// Keeps the nodes of a volume's tree in blobs, and releases a blob with its last node.
//
// The tree lists its own blobs, each with a bitmap of the nodes in use. A commit cannot hold the bitmaps that it
// changes, so they are among the changes that wait for the next one, in the manifest.
import { at, ensure, must, range } from '../../system/collections.js';
import { allFinished, mapLimited } from '../../system/limits.js';
import type { NodeReader, NodeWriter } from '../../system/tree/node-store.js';
import { entriesOf, NODE_BYTES } from '../../system/tree/node.js';
import { hexOf, PagedTree } from '../../system/tree/paged-tree.js';
import type { Blobs } from './blobs.js';
import { TAGS } from './tags.js';

/** A commit does not know how many nodes it will write, so each of its blobs has room for twice as many as the last. */
const [FIRST_NODES, MAX_NODES] = [8, 256];
/** A blob with a smaller share of its nodes in use is emptied. */
const THIN = 1 / 4;

/** An address is a blob's name, and a byte for the node's index in it. */
const blobIn = (address: string) => address.slice(0, -2);
const indexIn = (address: string) => parseInt(address.slice(-2), 16);

const bitmapOf = (room: number, indexes: readonly number[]) =>
  indexes
    .reduce((bits, index) => bits | (1n << BigInt(index)), 0n)
    .toString(16)
    .padStart(room / 4, '0');
const indexesIn = (bitmap: string) =>
  range(4 * bitmap.length).filter(
    (index) => (parseInt(bitmap.charAt(bitmap.length - 1 - (index >> 2)), 16) >> (index & 3)) & 1,
  );

/** The nodes of one commit. */
class NodeBatch implements NodeWriter {
  readonly blobs = new Map<string, { room: number; nodes: Buffer[] }>();
  /** By blob, the indexes of the nodes that the next version does not need. */
  readonly released = new Map<string, number[]>();
  private open?: { name: string; room: number; nodes: Buffer[] };

  constructor(
    private readonly stored: NodeReader,
    private readonly reserve: (bytes: number) => string,
  ) {}

  read(address: string): Promise<Buffer> {
    const own = this.blobs.get(blobIn(address));
    return own ? Promise.resolve(at(own.nodes, indexIn(address))) : this.stored.read(address);
  }

  write(node: Buffer): string {
    if (!this.open || this.open.nodes.length === this.open.room) {
      const room = Math.min(MAX_NODES, FIRST_NODES * 2 ** this.blobs.size);
      this.open = { name: this.reserve(room * NODE_BYTES), room, nodes: [] };
      this.blobs.set(this.open.name, this.open);
    }
    return this.open.name + hexOf(this.open.nodes.push(node) - 1, 1);
  }

  release(address: string): void {
    ensure(this.released, blobIn(address), () => []).push(indexIn(address));
  }
}

export class TreeNodes implements NodeReader {
  readonly tree: PagedTree;
  private ownChangeBytes = 0;

  constructor(
    private readonly blobs: Blobs,
    public root: string | undefined,
  ) {
    this.tree = new PagedTree(this, root);
  }

  read(address: string): Promise<Buffer> {
    return this.blobs.piece(blobIn(address), indexIn(address) * NODE_BYTES, NODE_BYTES);
  }

  /** The changes that a commit itself made do not count, or commits could follow each other for ever. */
  isCommitDue(changeBytes: number): boolean {
    return this.changeBytes() >= this.ownChangeBytes + changeBytes;
  }

  /** Writes the tree's changes as nodes. If it fails, the tree is as it was. */
  async commit(): Promise<void> {
    const { blobs } = this;
    const { store } = blobs;
    const read = async (address: string) => {
      await blobs.pace();
      return this.read(address);
    };
    const batch = new NodeBatch({ read }, (bytes) => store.reserve(bytes));
    let next = {
      root: this.root,
      bitmaps: new Map<string, string | undefined>(),
      touched: new Map<string, string | undefined>(),
    };
    try {
      await this.tree.commit(batch, async (root) => {
        await allFinished(
          [...batch.blobs].map(([name, { room, nodes }]) => blobs.write(name, Buffer.concat(nodes, room * NODE_BYTES))),
        );
        const bitmaps = await this.bitmapsAfter(batch);
        next = { root, bitmaps, touched: await this.rowsToMove(batch, bitmaps) };
      });
    } catch (error) {
      store.discard([...batch.blobs.keys()]);
      throw error;
    }
    this.root = next.root;
    for (const [key, value] of next.touched) this.tree.set(key, value);
    for (const [name, bitmap] of next.bitmaps) {
      this.tree.set(TAGS.nodeBlob + name, bitmap);
      if (bitmap === undefined) blobs.release(name);
    }
    this.ownChangeBytes = this.changeBytes();
  }

  private changeBytes(): number {
    let digits = 0;
    for (const [key, value = ''] of this.tree.pending) digits += key.length + value.length;
    return digits / 2;
  }

  /** For each blob that the batch changes. A blob with no node in use has none. */
  private async bitmapsAfter(batch: NodeBatch): Promise<Map<string, string | undefined>> {
    const bitmaps = new Map<string, string | undefined>();
    for (const [name, { room, nodes }] of batch.blobs) bitmaps.set(name, bitmapOf(room, range(nodes.length)));
    await mapLimited([...batch.released], 16, async ([name, gone]) => {
      const before = must(bitmaps.get(name) ?? (await this.tree.get(TAGS.nodeBlob + name)), "a node's blob");
      const left = indexesIn(before).filter((index) => !gone.includes(index));
      bitmaps.set(name, left.length > 0 ? bitmapOf(4 * before.length, left) : undefined);
    });
    return bitmaps;
  }

  /** The first row under each node of a blob that has become thin. Setting it again has the next commit move the node. */
  private async rowsToMove(batch: NodeBatch, bitmaps: ReadonlyMap<string, string | undefined>) {
    const addresses = [...bitmaps].flatMap(([name, bitmap = '']) => {
      const indexes = indexesIn(bitmap);
      const isThin = !batch.blobs.has(name) && indexes.length < THIN * 4 * bitmap.length;
      return isThin ? indexes.map((index) => name + hexOf(index, 1)) : [];
    });
    const rows = await mapLimited(addresses, 16, async (address) => {
      const [key] = at(entriesOf(await this.read(address)), 0);
      return [key, await this.tree.get(key)] as const;
    });
    return new Map(rows);
  }
}
