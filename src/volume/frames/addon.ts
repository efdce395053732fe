// The addon's functions for frames. native/bindings/frames.cc checks their arguments.
import { native } from '../../system/native.js';

/** Each frame has a size, and a place: its page's number in the volume. `pages` are those from `firstPlace` on. */
type Batch<Frames> = [
  pages: Buffer,
  frames: Frames,
  sizes: Uint8Array,
  places: Float64Array,
  key: Buffer | undefined,
  onThread: boolean,
  firstPlace: number,
];

export const framesAddon = (native as { frames: unknown }).frames as {
  /** Gives the frames' bytes, or -1 if the cipher fails. The nonce's count goes up with each frame. */
  pack(...args: [...Batch<Buffer>, codec: number, nonce: Buffer | undefined]): number | Promise<number>;
  /** Gives how many of the frames were sound. */
  unpack(...args: Batch<readonly Buffer[]>): number | Promise<number>;
  /** Whether a sample of each page says that compressing it would be in vain. */
  allLookRandom(pages: Buffer): boolean;
};
