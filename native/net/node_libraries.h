// The parts of OpenSSL 3 and libuv 1 that the addon takes from the node binary.
//
// They are declared by hand because not every Node.js comes with their headers, and building must need only a compiler.
// Every structure is opaque, so no size or layout is compiled in. test/system/native.test.ts compiles this file together
// with the real headers, so each declaration must match theirs exactly.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>

extern "C" {

using BIO = struct bio_st;
using BIO_METHOD = struct bio_method_st;
using ENGINE = struct engine_st;
using EVP_CIPHER = struct evp_cipher_st;
using EVP_CIPHER_CTX = struct evp_cipher_ctx_st;
using EVP_MD = struct evp_md_st;
using EVP_PKEY = struct evp_pkey_st;
using SSL = struct ssl_st;
using SSL_CTX = struct ssl_ctx_st;
using SSL_METHOD = struct ssl_method_st;
using X509 = struct x509_st;
using X509_NAME = struct X509_name_st;
using X509_STORE = struct x509_store_st;
using X509_STORE_CTX = struct x509_store_ctx_st;

unsigned long OpenSSL_version_num();

int BIO_get_new_index();
BIO_METHOD* BIO_meth_new(int type, const char* name);
int BIO_meth_set_read(BIO_METHOD*, int (*)(BIO*, char*, int));
int BIO_meth_set_write(BIO_METHOD*, int (*)(BIO*, const char*, int));
int BIO_meth_set_ctrl(BIO_METHOD*, long (*)(BIO*, int, long, void*));
BIO* BIO_new(const BIO_METHOD*);
BIO* BIO_new_mem_buf(const void*, int length);
int BIO_free(BIO*);
void BIO_set_data(BIO*, void*);
void* BIO_get_data(BIO*);
void BIO_set_init(BIO*, int);
void BIO_set_flags(BIO*, int);
void BIO_clear_flags(BIO*, int);

X509* PEM_read_bio_X509(BIO*, X509**, int (*)(char*, int, int, void*), void*);
EVP_PKEY* PEM_read_bio_PrivateKey(BIO*, EVP_PKEY**, int (*)(char*, int, int, void*), void*);
void X509_free(X509*);
void EVP_PKEY_free(EVP_PKEY*);
int X509_STORE_add_cert(X509_STORE*, X509*);
const char* X509_verify_cert_error_string(long);
X509_NAME* X509_get_subject_name(const X509*);
int X509_NAME_get_text_by_NID(const X509_NAME*, int attribute, char* into, int room);

const EVP_CIPHER* EVP_aes_256_gcm();
const EVP_MD* EVP_sha256();
EVP_CIPHER_CTX* EVP_CIPHER_CTX_new();
int EVP_CIPHER_CTX_ctrl(EVP_CIPHER_CTX*, int command, int, void*);
int EVP_CipherInit_ex(EVP_CIPHER_CTX*, const EVP_CIPHER*, ENGINE*, const unsigned char* key, const unsigned char* iv, int encrypts);
int EVP_CipherUpdate(EVP_CIPHER_CTX*, unsigned char* to, int* to_bytes, const unsigned char* from, int from_bytes);
int EVP_CipherFinal_ex(EVP_CIPHER_CTX*, unsigned char* to, int* to_bytes);
unsigned char* HMAC(const EVP_MD*, const void* key, int, const unsigned char* data, size_t, unsigned char* to, unsigned*);
int CRYPTO_memcmp(const void*, const void*, size_t);

unsigned long ERR_peek_last_error();
const char* ERR_reason_error_string(unsigned long);
void ERR_clear_error();

const SSL_METHOD* TLS_method();
SSL_CTX* SSL_CTX_new(const SSL_METHOD*);
void SSL_CTX_free(SSL_CTX*);
long SSL_CTX_ctrl(SSL_CTX*, int command, long, void*);
int SSL_CTX_set_ciphersuites(SSL_CTX*, const char*);
int SSL_CTX_set_num_tickets(SSL_CTX*, size_t);
void SSL_CTX_set_verify(SSL_CTX*, int mode, int (*)(int, X509_STORE_CTX*));
int SSL_CTX_use_certificate(SSL_CTX*, X509*);
int SSL_CTX_use_PrivateKey(SSL_CTX*, EVP_PKEY*);
X509_STORE* SSL_CTX_get_cert_store(const SSL_CTX*);

SSL* SSL_new(SSL_CTX*);
void SSL_free(SSL*);
void SSL_set_bio(SSL*, BIO* in, BIO* out);
int SSL_set1_host(SSL*, const char*);
void SSL_set_connect_state(SSL*);
void SSL_set_accept_state(SSL*);
int SSL_is_init_finished(const SSL*);
long SSL_get_verify_result(const SSL*);
X509* SSL_get0_peer_certificate(const SSL*);
int SSL_read(SSL*, void*, int);
int SSL_write(SSL*, const void*, int);

struct uv_async_s;
struct uv_handle_s;
struct uv_loop_s;
struct uv_poll_s;
struct uv_timer_s;
// An enumeration cannot be declared a second time.
#ifndef UV_H
enum uv_handle_type : unsigned {};
#endif

unsigned uv_version();
const char* uv_handle_type_name(uv_handle_type);
size_t uv_handle_size(uv_handle_type);
void uv_handle_set_data(uv_handle_s*, void*);
void* uv_handle_get_data(const uv_handle_s*);
void uv_close(uv_handle_s*, void (*)(uv_handle_s*));
void uv_unref(uv_handle_s*);
int uv_async_init(uv_loop_s*, uv_async_s*, void (*)(uv_async_s*));
int uv_async_send(uv_async_s*);
int uv_timer_init(uv_loop_s*, uv_timer_s*);
int uv_timer_start(uv_timer_s*, void (*)(uv_timer_s*), uint64_t after_ms, uint64_t repeat_ms);
int uv_poll_init(uv_loop_s*, uv_poll_s*, int descriptor);
int uv_poll_start(uv_poll_s*, int events, void (*)(uv_poll_s*, int status, int events));
int uv_poll_stop(uv_poll_s*);

}  // extern "C"

namespace unilrc {

constexpr unsigned kOpenSslMajor = 3, kUvMajor = 1;

constexpr int kBioSourceSink = 0x400, kBioShouldRead = 0x01 | 0x08, kBioFlush = 11;
constexpr int kSslSetMode = 33, kSslReleaseBuffers = 0x10;
constexpr int kSslSetMinVersion = 123, kTls13 = 0x304;
constexpr int kSslRequirePeer = 0x01 | 0x02;
constexpr int kOrganizationalUnit = 18;
constexpr int kGcmGetTag = 0x10, kGcmSetTag = 0x11;
constexpr auto kUvAsync = static_cast<uv_handle_type>(1), kUvTimer = static_cast<uv_handle_type>(13);
constexpr auto kUvPoll = static_cast<uv_handle_type>(8);
constexpr int kUvReadable = 1, kUvWritable = 2;

// How this process's libraries differ from those declared here, in words for the user. Empty if they do not.
std::string NodeLibrariesMismatch();

template <class Handle>
uv_handle_s* AsHandle(Handle* handle) {
  return reinterpret_cast<uv_handle_s*>(handle);
}

}  // namespace unilrc
