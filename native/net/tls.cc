// Sets up OpenSSL, with a BIO that takes its bytes from a Transport in place of a descriptor.
#include "tls.h"

#include <algorithm>
#include <cstring>
#include <stdexcept>

namespace unilrc {
namespace {

// Node.js shares OpenSSL's error queue, and would take an error left there for one of its own.
[[noreturn]] void Fail(const char* otherwise) {
  const char* reason = ERR_reason_error_string(ERR_peek_last_error());
  ERR_clear_error();
  throw std::runtime_error(reason != nullptr ? reason : otherwise);
}

auto Reader(const std::string& pem) {
  return std::unique_ptr<BIO, decltype(&BIO_free)>(BIO_new_mem_buf(pem.data(), static_cast<int>(pem.size())), BIO_free);
}

// Without this callback, OpenSSL would ask on the terminal for the passphrase of an encrypted key.
int NoPassphrase(char*, int, int, void*) { return 0; }

auto NextCertificate(BIO* reader) {
  return std::unique_ptr<X509, decltype(&X509_free)>(PEM_read_bio_X509(reader, nullptr, NoPassphrase, nullptr), X509_free);
}

void Need(bool holds, const char* complaint) {
  if (holds) return;
  ERR_clear_error();
  throw std::runtime_error(complaint);
}

}  // namespace

TlsContext MakeTlsContext(const std::string& ca, const std::string& cert, const std::string& key) {
  const TlsContext context(SSL_CTX_new(TLS_method()), SSL_CTX_free);
  SSL_CTX* const raw = context.get();
  Need(raw != nullptr && SSL_CTX_ctrl(raw, kSslSetMinVersion, kTls13, nullptr) == 1 &&
           SSL_CTX_set_ciphersuites(raw, "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256") == 1 &&
           SSL_CTX_set_num_tickets(raw, 0) == 1,
       "OpenSSL does not offer TLS 1.3");
  SSL_CTX_ctrl(raw, kSslSetMode, kSslReleaseBuffers, nullptr);
  SSL_CTX_set_verify(raw, kSslRequirePeer, nullptr);

  int authorities = 0;
  for (const auto reader = Reader(ca); const auto authority = NextCertificate(reader.get());) {
    authorities += X509_STORE_add_cert(SSL_CTX_get_cert_store(raw), authority.get());
  }
  Need(authorities > 0, "the authority's certificate is not valid PEM");
  const auto own = NextCertificate(Reader(cert).get());
  Need(own && SSL_CTX_use_certificate(raw, own.get()) == 1, "the certificate is not valid PEM");
  const std::unique_ptr<EVP_PKEY, decltype(&EVP_PKEY_free)> secret(
      PEM_read_bio_PrivateKey(Reader(key).get(), nullptr, NoPassphrase, nullptr), EVP_PKEY_free);
  Need(secret && SSL_CTX_use_PrivateKey(raw, secret.get()) == 1, "the key is not that of the certificate");
  ERR_clear_error();
  return context;
}

const BIO_METHOD* TlsSession::Method() {
  static const BIO_METHOD* const method = [] {
    BIO_METHOD* made = BIO_meth_new(BIO_get_new_index() | kBioSourceSink, "unilrc");
    BIO_meth_set_read(made, [](BIO* bio, char* into, int max_bytes) {
      auto* session = static_cast<TlsSession*>(BIO_get_data(bio));
      const std::string_view bytes = session->transport_.Take(max_bytes);
      session->starved_ = bytes.empty();
      (bytes.empty() ? BIO_set_flags : BIO_clear_flags)(bio, kBioShouldRead);
      return bytes.empty() ? -1 : static_cast<int>(bytes.copy(into, max_bytes));
    });
    BIO_meth_set_write(made, [](BIO* bio, const char* bytes, int count) {
      static_cast<TlsSession*>(BIO_get_data(bio))->transport_.Give({bytes, static_cast<size_t>(count)});
      return count;
    });
    BIO_meth_set_ctrl(made, [](BIO*, int command, long, void*) -> long { return command == kBioFlush; });
    return made;
  }();
  return method;
}

TlsSession::TlsSession(const TlsContext& context, const std::string& server_name, Transport& transport)
    : transport_(transport), ssl_(SSL_new(context.get()), SSL_free) {
  BIO* const bio = ssl_ ? BIO_new(Method()) : nullptr;
  Need(bio != nullptr, "there is no memory for a TLS session");
  BIO_set_data(bio, this);
  BIO_set_init(bio, 1);
  SSL_set_bio(ssl_.get(), bio, bio);
  if (server_name.empty()) {
    SSL_set_accept_state(ssl_.get());
  } else {
    Need(SSL_set1_host(ssl_.get(), server_name.c_str()) == 1, "the server's name is not valid");
    SSL_set_connect_state(ssl_.get());
  }
}

std::string TlsSession::PeerUnit() const {
  const X509* const peer = SSL_get0_peer_certificate(ssl_.get());
  char unit[65] = {};
  if (peer != nullptr) X509_NAME_get_text_by_NID(X509_get_subject_name(peer), kOrganizationalUnit, unit, sizeof unit);
  return unit;
}

int TlsSession::Read(char* into, size_t max_bytes) {
  starved_ = false;
  const int count = SSL_read(ssl_.get(), into, static_cast<int>(std::min(max_bytes, kRecordBytes)));
  if (count > 0 || starved_) {
    secure_ = secure_ || SSL_is_init_finished(ssl_.get());
    return std::max(count, 0);
  }
  secure_ = false;
  const long verdict = SSL_get_verify_result(ssl_.get());
  Need(verdict == 0, X509_verify_cert_error_string(verdict));
  if (ERR_peek_last_error() != 0) Fail("TLS failed");
  return -1;
}

void TlsSession::Write(std::string_view bytes) {
  if (!bytes.empty() && SSL_write(ssl_.get(), bytes.data(), static_cast<int>(bytes.size())) <= 0) Fail("TLS failed");
}

}  // namespace unilrc
