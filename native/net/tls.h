// Mutual TLS 1.3 over bytes that the caller moves. Every failure is a std::runtime_error.
#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "node_libraries.h"

namespace unilrc {

constexpr size_t kRecordBytes = 16384;

using TlsContext = std::shared_ptr<SSL_CTX>;

// All in PEM. Only `ca` is trusted.
TlsContext MakeTlsContext(const std::string& ca, const std::string& cert, const std::string& key);

class TlsSession {
 public:
  struct Transport {
    // What has arrived, up to `max_bytes`; valid until the next call.
    virtual std::string_view Take(size_t max_bytes) = 0;
    virtual void Give(std::string_view bytes) = 0;

   protected:
    ~Transport() = default;
  };

  // A client names the server that it expects. A server gives no name.
  TlsSession(const TlsContext& context, const std::string& server_name, Transport& transport);

  // True once the handshake has verified the peer's certificate.
  bool secure() const { return secure_; }

  // The organizational unit in that certificate's subject, or nothing.
  std::string PeerUnit() const;

  // Also drives the handshake. Returns 0 if more bytes must arrive first, and -1 if the peer has closed the session.
  int Read(char* into, size_t max_bytes);
  void Write(std::string_view bytes);

 private:
  static const BIO_METHOD* Method();

  Transport& transport_;
  const std::unique_ptr<SSL, decltype(&SSL_free)> ssl_;
  bool secure_ = false;
  bool starved_ = false;
};

}  // namespace unilrc
