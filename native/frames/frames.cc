// Joins compression.h and cipher.h, and gives each frame the byte that says how long it is.
#include "frames.h"

#include <algorithm>
#include <cstring>

#include "cipher.h"
#include "compression.h"

namespace unilrc {
namespace {

// Other sizes count units of 16 bytes.
constexpr uint8_t kPlainSize = 254, kEncryptedPageSize = 255;
constexpr size_t kCipherBytes = kNonceBytes + kTagBytes;

uint8_t SizeOf(size_t frame_bytes) {
  if (frame_bytes == kFramePageBytes) return kPlainSize;
  return frame_bytes == kLargestFrameBytes ? kEncryptedPageSize : static_cast<uint8_t>(frame_bytes / kFrameUnitBytes);
}

void WriteNonce(const uint8_t* first, size_t offset, uint8_t* into) {
  std::memcpy(into, first, kSaltBytes);
  uint32_t count = 0;
  for (size_t index = kSaltBytes; index < kNonceBytes; index++) count = count << 8 | first[index];
  count += static_cast<uint32_t>(offset);
  for (size_t index = kNonceBytes; index > kSaltBytes; count >>= 8) into[--index] = static_cast<uint8_t>(count);
}

bool Unpack(const uint8_t* key, uint64_t place, const uint8_t* frame, size_t bytes, uint8_t* page) {
  if (key == nullptr) {
    if (bytes == kFramePageBytes) return std::memcpy(page, frame, bytes) != nullptr;
    return bytes <= kLargestCompressedBytes && ExpandPage(frame, bytes, page);
  }
  if (bytes == kLargestFrameBytes) return DecryptFrame(key, place, frame, kFramePageBytes, page);
  if (bytes <= kCipherBytes || bytes - kCipherBytes > kLargestCompressedBytes) return false;
  uint8_t compressed[kFramePageBytes];
  return DecryptFrame(key, place, frame, bytes - kCipherBytes, compressed) && ExpandPage(compressed, bytes - kCipherBytes, page);
}

// Reads pieces of memory as if they lay end to end. Only a frame that crosses from one into the next is copied.
class Pieces {
 public:
  explicit Pieces(const std::vector<iovec>& pieces) : next_(pieces.data()) {}

  // Valid until the next call.
  const uint8_t* Take(size_t bytes) {
    for (size_t taken = 0; taken < bytes;) {
      while (rest_.iov_len == 0) rest_ = *next_++;
      auto* const start = static_cast<uint8_t*>(rest_.iov_base);
      const size_t count = std::min(bytes - taken, rest_.iov_len);
      rest_ = {start + count, rest_.iov_len - count};
      if (count == bytes) return start;
      std::memcpy(joined_ + taken, start, count);
      taken += count;
    }
    return joined_;
  }

 private:
  const iovec* next_;
  iovec rest_ = {};
  uint8_t joined_[kLargestFrameBytes];
};

}  // namespace

size_t FrameBytes(uint8_t size) {
  return size == kPlainSize ? kFramePageBytes : size == kEncryptedPageSize ? kLargestFrameBytes : size * kFrameUnitBytes;
}

int64_t PackFrames(const Batch& batch, Codec codec, const uint8_t* nonce, uint8_t* frames) {
  uint8_t* frame = frames;
  for (size_t index = 0; index < batch.count; index++) {
    const uint8_t* const page = batch.PageOf(index);
    uint8_t compressed[kFramePageBytes];
    size_t bytes = CompressPage(codec, page, compressed);
    const uint8_t* const content = bytes > 0 ? compressed : page;
    if (bytes == 0) bytes = kFramePageBytes;
    if (batch.key == nullptr) {
      std::memcpy(frame, content, bytes);
    } else {
      WriteNonce(nonce, index, frame);
      if (!EncryptFrame(batch.key, static_cast<uint64_t>(batch.places[index]), content, bytes, frame)) return -1;
      bytes += kCipherBytes;
    }
    batch.sizes[index] = SizeOf(bytes);
    frame += bytes;
  }
  return frame - frames;
}

size_t UnpackFrames(const Batch& batch, const std::vector<iovec>& pieces) {
  Pieces frames(pieces);
  for (size_t index = 0; index < batch.count; index++) {
    const size_t bytes = FrameBytes(batch.sizes[index]);
    if (!Unpack(batch.key, static_cast<uint64_t>(batch.places[index]), frames.Take(bytes), bytes, batch.PageOf(index)))
      return index;
  }
  return batch.count;
}

}  // namespace unilrc
