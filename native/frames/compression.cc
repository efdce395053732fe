// Calls LZ4 and zstd, whose sources scripts/libraries.js fetches.
#include "compression.h"

#include <lz4.h>
#include <zstd.h>

#include <cstring>

namespace unilrc {
namespace {

constexpr int kZstdLevel = 1;

// A thread keeps its contexts for good. There are few threads, and they end with the process.
size_t CompressWithZstd(const uint8_t* page, uint8_t* into, size_t room) {
  thread_local ZSTD_CCtx* const context = ZSTD_createCCtx();
  if (context == nullptr) return 0;
  const size_t bytes = ZSTD_compressCCtx(context, into, room, page, kFramePageBytes, kZstdLevel);
  return ZSTD_isError(bytes) ? 0 : bytes;
}

bool ExpandWithZstd(const uint8_t* from, size_t bytes, uint8_t* page) {
  thread_local ZSTD_DCtx* context = nullptr;
  if (context == nullptr && (context = ZSTD_createDCtx()) == nullptr) return false;
  return ZSTD_decompressDCtx(context, page, kFramePageBytes, from, bytes) == kFramePageBytes;
}

const char* Chars(const uint8_t* bytes) { return reinterpret_cast<const char*>(bytes); }
char* Chars(uint8_t* bytes) { return reinterpret_cast<char*>(bytes); }

}  // namespace

// It looks at 256 bytes. Random ones have 162 values and 127 equal pairs on average. Fewer values mean a small alphabet,
// and more pairs a common byte, such as padding. The bounds pass over a bias too slight to be worth compressing, like fio's.
// The places repeat every 512 bytes, so a repeated sector shows too.
bool LooksRandom(const uint8_t* page) {
  uint16_t seen[256] = {};
  unsigned pairs = 0, values = 0;
  for (size_t run = 0; run < 32; run++) {
    const uint8_t* const bytes = page + run * 128 + run % 4 * 40;
    for (size_t index = 0; index < 8; index++) {
      const unsigned before = seen[bytes[index]]++;
      pairs += before;
      values += before == 0;
    }
  }
  return values >= 130 && pairs <= 640;
}

size_t CompressPage(Codec codec, const uint8_t* page, uint8_t* into) {
  if (codec == Codec::kNone || LooksRandom(page)) return 0;
  constexpr size_t kRoom = kLargestCompressedBytes - 1;
  const size_t bytes = codec == Codec::kZstd ? CompressWithZstd(page, into + 1, kRoom)
                                             : LZ4_compress_default(Chars(page), Chars(into + 1), kFramePageBytes, kRoom);
  if (bytes == 0) return 0;
  const size_t padding = (kFrameUnitBytes - (1 + bytes) % kFrameUnitBytes) % kFrameUnitBytes;
  into[0] = static_cast<uint8_t>(static_cast<unsigned>(codec) << 4 | padding);
  std::memset(into + 1 + bytes, 0, padding);
  return 1 + bytes + padding;
}

bool ExpandPage(const uint8_t* from, size_t bytes, uint8_t* page) {
  if (bytes < kFrameUnitBytes) return false;
  const size_t own = bytes - 1 - (from[0] & 15);
  const auto codec = static_cast<Codec>(from[0] >> 4);
  if (own == 0) return false;
  if (codec == Codec::kZstd) return ExpandWithZstd(from + 1, own, page);
  return codec == Codec::kLz4 &&
         LZ4_decompress_safe(Chars(from + 1), Chars(page), static_cast<int>(own), kFramePageBytes) == kFramePageBytes;
}

}  // namespace unilrc
