// The addon's functions for frames. native/bindings/frames.cc checks their arguments.
import { native } from '../../system/native.js';

/** Frames lie end to end, and each has a page, a size and the page's number in the volume. */
type Batch = [pages: Buffer, frames: Buffer, sizes: Uint8Array, places: Float64Array, key: Buffer | undefined];

export const framesAddon = (native as { frames: unknown }).frames as {
  /** Gives the frames' bytes, or -1 if the cipher fails. The nonce's count goes up with each frame. */
  pack(...args: [...Batch, onThread: boolean, codec: number, nonce: Buffer | undefined]): number | Promise<number>;
  /** Gives how many of the frames were sound. */
  unpack(...args: [...Batch, onThread: boolean]): number | Promise<number>;
  /** Whether a sample of each page says that compressing it would be in vain. */
  allLookRandom(pages: Buffer): boolean;
};
