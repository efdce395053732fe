// The first byte of each key in a volume's tree. docs/format-2.md says what the rows hold.

export const TAGS = {
  mapPart: '00',
  countPart: '01',
  segment: '02',
  byFullness: '03',
  snapshot: '04',
  snapshotLabel: '05',
  release: '06',
  nodeBlob: '07',
  byLength: '08',
} as const;
