import assert from 'node:assert/strict';

const PAGE = 4096;

/** A plain buffer, and for each page the contents that a crash may leave it with. */
export class DiskModel {
  /** By page: its content at the last flush, and each that it has had since. */
  history = new Map();
  /** By page: its content before a write that has not been acknowledged. */
  pending = new Map();

  constructor(size) {
    this.bytes = Buffer.alloc(size);
  }

  page = (page) => this.bytes.subarray(page * PAGE, (page + 1) * PAGE);

  /** Returns the function to call when the write is acknowledged. Writes that are in flight must not share a page. */
  write(offset, data) {
    const pages = [];
    for (let page = Math.floor(offset / PAGE); page * PAGE < offset + data.length; page++) {
      const before = Buffer.from(this.page(page));
      this.history.set(page, [...(this.history.get(page) ?? []), before]);
      this.pending.set(page, before);
      pages.push(page);
    }
    data.copy(this.bytes, offset);
    return () => pages.forEach((page) => this.pending.delete(page));
  }

  /** Ends a write that was refused. As on any disk, each of its pages may be old or new: `actual` has them as read since. */
  refuse(firstPage, actual) {
    for (let page = firstPage; (page - firstPage) * PAGE < actual.length; page++) {
      const content = actual.subarray((page - firstPage) * PAGE, (page - firstPage + 1) * PAGE);
      assert.ok(content.equals(this.page(page)) || content.equals(this.pending.get(page)), `page ${page} is torn`);
      content.copy(this.page(page));
      this.pending.delete(page);
    }
  }

  /** Returns the function to call when the flush is acknowledged. */
  flush() {
    const covered = new Set([...this.history.values()].flat());
    for (const before of this.pending.values()) covered.delete(before);
    return () => {
      for (const [page, all] of this.history) {
        const left = all.filter((content) => !covered.has(content));
        if (left.length > 0) this.history.set(page, left);
        else this.history.delete(page);
      }
    };
  }

  /** Checks what was read after a crash, and takes it as the truth from here on. */
  settle(actual, keepsAcknowledged) {
    assert.equal(actual.length, this.bytes.length);
    for (let page = 0; page * PAGE < actual.length; page++) {
      const older = keepsAcknowledged ? [this.pending.get(page) ?? []].flat() : (this.history.get(page) ?? []);
      const content = actual.subarray(page * PAGE, (page + 1) * PAGE);
      if (![this.page(page), ...older].some((allowed) => allowed.equals(content))) {
        assert.fail(`page ${page} lacks a write that was ${keepsAcknowledged ? 'acknowledged' : 'flushed'}`);
      }
    }
    actual.copy(this.bytes);
    this.pending = new Map();
    if (!keepsAcknowledged) this.history = new Map();
  }
}
