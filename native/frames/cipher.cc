// Calls the OpenSSL of the node binary.
#include "cipher.h"

#include <cstring>

#include "../net/node_libraries.h"

namespace unilrc {
namespace {

// Keeps the key of the last salt, since a run's frames share one and deriving it costs more than encrypting a page.
class Cipher {
 public:
  explicit Cipher(bool encrypts) : encrypts_(encrypts) {}

  bool Run(const uint8_t* key, const uint8_t* nonce, uint64_t place, const uint8_t* from, size_t bytes, uint8_t* to,
           uint8_t* tag) {
    uint8_t iv[12] = {}, covered[8];
    std::memcpy(iv + 8, nonce + kSaltBytes, kNonceBytes - kSaltBytes);
    for (size_t index = 0; index < sizeof covered; index++) covered[index] = static_cast<uint8_t>(place >> 8 * index);
    int count = 0;
    const bool is_done = UseKey(key, nonce) && EVP_CipherInit_ex(context_, nullptr, nullptr, nullptr, iv, encrypts_) == 1 &&
                         EVP_CipherUpdate(context_, nullptr, &count, covered, sizeof covered) == 1 &&
                         EVP_CipherUpdate(context_, to, &count, from, static_cast<int>(bytes)) == 1 &&
                         (encrypts_ || EVP_CIPHER_CTX_ctrl(context_, kGcmSetTag, kTagBytes, tag) == 1) &&
                         EVP_CipherFinal_ex(context_, to + bytes, &count) == 1 &&
                         (!encrypts_ || EVP_CIPHER_CTX_ctrl(context_, kGcmGetTag, kTagBytes, tag) == 1);
    // Node.js shares OpenSSL's error queue, and would take an error left there for one of its own.
    if (!is_done) ERR_clear_error();
    return is_done;
  }

 private:
  bool UseKey(const uint8_t* key, const uint8_t* salt) {
    if (has_key_ && std::memcmp(salt_, salt, kSaltBytes) == 0 && CRYPTO_memcmp(key_, key, kDataKeyBytes) == 0) return true;
    uint8_t derived[32];
    const bool is_new = context_ == nullptr || !has_key_;
    if (context_ == nullptr) context_ = EVP_CIPHER_CTX_new();
    has_key_ = context_ != nullptr && HMAC(EVP_sha256(), key, kDataKeyBytes, salt, kSaltBytes, derived, nullptr) != nullptr &&
               EVP_CipherInit_ex(context_, is_new ? EVP_aes_256_gcm() : nullptr, nullptr, derived, nullptr, encrypts_) == 1;
    std::memcpy(key_, key, kDataKeyBytes);
    std::memcpy(salt_, salt, kSaltBytes);
    return has_key_;
  }

  const bool encrypts_;
  // It is never freed: a thread may end after OpenSSL has.
  EVP_CIPHER_CTX* context_ = nullptr;
  bool has_key_ = false;
  uint8_t key_[kDataKeyBytes] = {}, salt_[kSaltBytes] = {};
};

}  // namespace

bool EncryptFrame(const uint8_t* key, uint64_t place, const uint8_t* plain, size_t plain_bytes, uint8_t* frame) {
  thread_local Cipher cipher(true);
  uint8_t* const text = frame + kNonceBytes;
  return cipher.Run(key, frame, place, plain, plain_bytes, text, text + plain_bytes);
}

bool DecryptFrame(const uint8_t* key, uint64_t place, const uint8_t* frame, size_t plain_bytes, uint8_t* plain) {
  thread_local Cipher cipher(false);
  uint8_t tag[kTagBytes];
  std::memcpy(tag, frame + kNonceBytes + plain_bytes, kTagBytes);
  return cipher.Run(key, frame, place, frame + kNonceBytes, plain_bytes, plain, tag);
}

}  // namespace unilrc
