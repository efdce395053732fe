// native/frames: turns a volume's pages into frames, and back. A page is compressed and then encrypted on its own.
//
// docs/compression.md has the format. Everything here may run on any thread.
#pragma once

#include <sys/uio.h>

#include <cstddef>
#include <cstdint>
#include <vector>

namespace unilrc {

constexpr size_t kFramePageBytes = 4096;
constexpr size_t kDataKeyBytes = 32;
// A nonce is a salt of 12 bytes, from which the frame's key is derived, and a big-endian count of 4.
constexpr size_t kSaltBytes = 12, kNonceBytes = 16, kTagBytes = 16;
constexpr size_t kLargestFrameBytes = kNonceBytes + kFramePageBytes + kTagBytes;

enum class Codec : uint8_t { kNone = 0, kLz4 = 1, kZstd = 2 };

// Each frame has a byte in `sizes`, which gives its length, and a page of the volume in `places`.
struct Batch {
  uint8_t* PageOf(size_t index) const { return pages + static_cast<size_t>(places[index] - first_place) * kFramePageBytes; }

  size_t count;
  // Consecutive pages of the volume, from `first_place` on.
  uint8_t* pages;
  double first_place;
  uint8_t* sizes;
  const double* places;
  // Null for a volume that is not encrypted.
  const uint8_t* key;
};

size_t FrameBytes(uint8_t size);

// Whether a sample of the page says that compressing it would be in vain.
bool LooksRandom(const uint8_t* page);

// `frames` needs room for the largest. The count of `nonce` goes up with each. Returns their bytes, or -1 if the cipher fails.
int64_t PackFrames(const Batch& batch, Codec codec, const uint8_t* nonce, uint8_t* frames);

// The pieces, end to end, are the frames. Returns how many were sound. It stops at the first that is not, and its page
// then holds nothing of use.
size_t UnpackFrames(const Batch& batch, const std::vector<iovec>& pieces);

}  // namespace unilrc
