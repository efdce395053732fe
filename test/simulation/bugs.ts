// Bugs that the simulation must catch. Each is a file of src, and pairs of a text in it and what takes its place.
export const BUGS = {
  'a block is not synced': ['system/durable.ts', ['      await file.sync();\n', '']],
  "a block's directory is not synced": [
    'system/durable.ts',
    ['    throw error;\n  }\n  await files.syncDirectory(dirname(path));', '    throw error;\n  }'],
  ],
  'a journal append is not synced': ['system/durable.ts', ['return file.sync().then(() => undefined, faultOf);', '']],
  "a journal's new copy is not synced": ['repair-agent/journal-member.ts', ['    await file.sync();\n', '']],
  'a failed fsync is ignored': ['repair-agent/journal-file.ts', ['if (failure) unsynced(failure);', '']],
  'a flush is acknowledged after two journal copies': [
    'volume/journal.ts',
    ['majorityOf(set) - 1', '1'],
    ['slice(0, majorityOf(only))', 'slice(0, 2)'],
  ],
  'journal members do not fence': [
    'repair-agent/journal-member.ts',
    ['if (run < state.fence) throw fenced();', ''],
    ['copy.run !== run || index > copy.next', 'index > copy.next'],
  ],
  'recovery takes the shortest copy of the journal': [
    'volume/journal-recovery.ts',
    ['b.next - a.next', 'a.next - b.next'],
  ],
  'stripes are deleted before the checkpoint is committed': [
    'volume/checkpointer.ts',
    [
      '    journal.append(rootRecord(root));\n',
      '    ledger.commit(this.root, [root, ...blobsOf(manifest)], [pinned]);\n    await life.until(() => true);\n    journal.append(rootRecord(root));\n',
    ],
  ],
  'a checkpoint does not wait for its segments': [
    'volume/checkpointer.ts',
    ['await this.log.sealedBelow(nextSegment);', ''],
  ],
  "a snapshot's stripes are not kept": ['volume/checkpointer.ts', ['[this.pinned]);', '[]);']],
  'compaction overwrites newer writes': ['volume/compactor.ts', ['changed.within(moved.page, endOf(moved))', '[]']],
  'a stripe is acknowledged with any blocks missing': [
    'pool/writer.ts',
    ['if (mayAcknowledge(placement, set, [...faults.keys()])) return', 'return'],
  ],
  "a moved block's source goes before its copy is confirmed": [
    'repair-agent/strays.ts',
    ['if (answers[index]) {', '{'],
  ],
  'reads do not check their checksums': [
    'repair-agent/block-store.ts',
    ['!bytesIn(pageChecksums(data)).equals(expected)', 'false'],
  ],
  'a failed stripe holds back the watermark': ['volume/ledger.ts', ['this.writing.delete(seq);', '']],
};

export function planted(source, changes) {
  return changes.reduce((text, [right, wrong]) => {
    if (text.split(right).length !== 2) throw new Error(`a bug's place must be found exactly once: ${right}`);
    return text.replace(right, wrong);
  }, source);
}
