// native/net: connected sockets, with or without mutual TLS 1.3, that read straight into their caller's memory and
// keep no pointer to it.
//
// No call blocks. With TLS, no data passes until the peer has shown a certificate of the given authority. One thread reads
// a socket, and others may write to it under a lock. Only native/bindings/streams.cc and direct_server.h call in, on behalf of src/wire/channel.ts.
#pragma once

#include <sys/uio.h>

#include <cstdint>
#include <optional>
#include <vector>

#include "tls.h"

namespace unilrc {

class Socket final : private TlsSession::Transport {
 public:
  // Works on a copy of the descriptor, which must not block. Every failure is a std::runtime_error.
  Socket(int descriptor, const TlsContext& context, const std::string& server_name);
  ~Socket();

  int descriptor() const { return descriptor_; }
  bool secure() const { return !tls_ || tls_->secure(); }
  std::string PeerUnit() const { return tls_ ? tls_->PeerUnit() : ""; }
  // Whether the other side can neither send nor receive any more. Bytes that it sent may still be unread.
  bool HasHungUp() const;
  bool wants_room() const { return wants_room_; }
  // Bytes read and written, as the kernel counts them.
  uint64_t traffic_bytes() const { return traffic_bytes_; }

  // From now on the kernel notes when bytes arrive.
  void TimeArrivals();
  // How long the bytes that were received last had waited for this process.
  double waited_ms() const { return waited_ms_; }

  // A turn is the handling of one poll event. All the sockets of a thread share one receive buffer, so within a turn
  // the caller must Read() until it gets nothing: bytes left in that buffer are lost.
  void BeginTurn(bool readable, bool writable, bool broken);
  void StopReceiving() { receives_left_ = 0; }
  // Returns the bytes read, 0 if there are none now, and -1 at the end of the stream. A large `max_bytes` is sure to come.
  ssize_t Read(char* into, size_t max_bytes);

  // Whether the kernel has been told to say nothing until most of what the last Read() wanted has come. The caller must
  // then take a turn now and again unasked, or a slow peer would seem silent.
  bool awaits_much() const { return awaited_bytes_ > 1; }

  // Returns how many bytes were accepted. With TLS, about one batch of them may still be buffered here, encrypted.
  size_t Write(const std::vector<iovec>& parts);

 private:
  std::string_view Take(size_t max_bytes) override;
  void Give(std::string_view bytes) override;
  size_t Receive(char* into, size_t max_bytes);
  size_t Send(const iovec* parts, size_t count);
  void Await(size_t wanted_bytes);
  void SendOutbox();
  size_t Encrypt(const std::vector<iovec>& parts);

  std::optional<TlsSession> tls_;
  int descriptor_ = -1;
  std::string_view unread_;
  std::string unsent_;
  uint64_t traffic_bytes_ = 0;
  double waited_ms_ = 0;
  int receives_left_ = 0;
  int awaited_bytes_ = 1;
  int error_ = 0;
  bool times_arrivals_ = false;
  bool ended_ = false;
  bool wants_room_ = false;
};

}  // namespace unilrc
