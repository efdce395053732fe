// One page, compressed: a byte of header, what LZ4 or zstd made of the page, and zeros up to a multiple of 16 bytes.
#pragma once

#include "frames.h"

namespace unilrc {

constexpr size_t kFrameUnitBytes = 16;
// A page that would save less is not worth decoding at each read.
constexpr size_t kLargestCompressedBytes = kFramePageBytes - kFramePageBytes / 16;

// `into` has room for a page. Returns 0 if the page is to stay as it is.
size_t CompressPage(Codec codec, const uint8_t* page, uint8_t* into);

bool ExpandPage(const uint8_t* from, size_t bytes, uint8_t* page);

}  // namespace unilrc
