// One frame's encryption with AES-256-GCM: its nonce, the ciphertext and the tag. The tag also covers the page's number.
#pragma once

#include "frames.h"

namespace unilrc {

// `frame` starts with its nonce already.
bool EncryptFrame(const uint8_t* key, uint64_t place, const uint8_t* plain, size_t plain_bytes, uint8_t* frame);

bool DecryptFrame(const uint8_t* key, uint64_t place, const uint8_t* frame, size_t plain_bytes, uint8_t* plain);

}  // namespace unilrc
