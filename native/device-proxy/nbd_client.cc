// The NBD transmission phase, and the rules that make resending safe.
#include "nbd_client.h"

#include <sys/socket.h>
#include <unistd.h>

#include <cstring>
#include <stdexcept>
#include <utility>

#include "nbd_handshake.h"
#include "reporting.h"

namespace unilrc {
namespace {

constexpr uint32_t kRequestMagic = 0x25609513, kReplyMagic = 0x67446698;
constexpr uint32_t kNoSpace = 28, kShutdown = 108;
constexpr size_t kRequestBytes = 28, kReplyBytes = 16;
constexpr int kRetryMs = 100;
constexpr size_t kMaxRequestsPerSend = 64;

std::vector<char> Encode(const Request& request, uint64_t cookie, const char* payload) {
  const size_t payload_bytes = payload ? request.length_bytes : 0;
  std::vector<char> message;
  message.reserve(kRequestBytes + payload_bytes);
  PutBigEndian(message, 4, kRequestMagic);
  PutBigEndian(message, 2, 0);
  PutBigEndian(message, 2, static_cast<uint16_t>(request.command));
  PutBigEndian(message, 8, cookie);
  PutBigEndian(message, 8, request.offset_bytes);
  PutBigEndian(message, 4, request.length_bytes);
  message.insert(message.end(), payload, payload + payload_bytes);
  return message;
}

bool MustWait() { return errno == EAGAIN || errno == EINTR; }

}  // namespace

NbdClient::NbdClient(std::string name, std::string export_directory, std::chrono::seconds timeout, Answer answer)
    : name_(std::move(name)),
      export_directory_(std::move(export_directory)),
      timeout_(timeout),
      answer_(std::move(answer)),
      inbox_(2 * (kReplyBytes + kMaxTransferBytes)) {}

void NbdClient::Submit(const Request& request, const char* payload) {
  const uint64_t cookie = next_cookie_++;
  pending_.emplace(cookie, Pending{request, Encode(request, cookie, payload), std::chrono::steady_clock::now()});
}

pollfd NbdClient::Interest() const {
  return {socket_, static_cast<short>(POLLIN | (!disconnecting_ && first_unsent_ < next_cookie_ ? POLLOUT : 0)), 0};
}

int NbdClient::TimeoutMs() const { return (socket_ < 0 || timeout_.count() > 0) && !pending_.empty() ? kRetryMs : -1; }

void NbdClient::Advance(short revents) {
  if (socket_ >= 0 && (revents & ~POLLOUT) && !Receive()) CloseSocket();
  if (socket_ < 0 && !export_gone_ && !pending_.empty()) Connect();
  if (socket_ >= 0 && !disconnecting_ && !Send()) BeginDisconnect();
  if (!export_gone_) return ExpectProgress();
  for (const auto& [cookie, pending] : pending_) answer_(pending.request, EIO, nullptr);
  pending_.clear();
}

void NbdClient::ExpectProgress() const {
  if (timeout_.count() == 0 || pending_.empty()) return;
  if (std::chrono::steady_clock::now() - pending_.begin()->second.submitted_at >= timeout_)
    throw std::runtime_error("a request has waited for its ioTimeout of " + std::to_string(timeout_.count()) + " s");
}

void NbdClient::Connect() {
  if (std::chrono::steady_clock::now() < retry_at_) return;
  retry_at_ = std::chrono::steady_clock::now() + std::chrono::milliseconds(kRetryMs);
  if (access(export_directory_.c_str(), F_OK) < 0 && errno == ENOENT) {
    Log("error", "device " + name_ + " has lost its volume, and fails all I/O from now on");
    export_gone_ = true;
    return;
  }
  const auto connection = ConnectToExport(export_directory_);
  if (!connection) return;
  socket_ = connection->socket;
  first_unsent_ = sent_bytes_ = inbox_bytes_ = 0;
  Log("info", "device " + name_ + " is connected to its engine");
}

// Stops sending, and waits for the server to close the connection. The server does so only when it has finished every
// request that it received, which makes resending them safe.
void NbdClient::BeginDisconnect() {
  if (socket_ < 0 || std::exchange(disconnecting_, true)) return;
  const auto disconnect = Encode({0, Command::kDisconnect, 0, 0}, next_cookie_, nullptr);
  // After a half-sent request, the server would take the disconnect for part of that request. The shutdown is enough.
  if (sent_bytes_ == 0) send(socket_, disconnect.data(), disconnect.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
  shutdown(socket_, SHUT_WR);
}

// Never called on a time-out. A server that is merely slow could carry out an old write after the resent copy had been
// answered and overwritten by a newer write.
void NbdClient::CloseSocket() {
  close(socket_);
  socket_ = -1;
  disconnecting_ = false;
  Log("warn", "device " + name_ + " is waiting for its engine");
}

bool NbdClient::Send() {
  for (;;) {
    auto next = pending_.lower_bound(first_unsent_);
    if (next == pending_.end()) {
      first_unsent_ = next_cookie_;
      return true;
    }
    first_unsent_ = next->first;
    iovec parts[kMaxRequestsPerSend];
    msghdr header{};
    header.msg_iov = parts;
    for (auto each = next; each != pending_.end() && header.msg_iovlen < kMaxRequestsPerSend; ++each) {
      const size_t skip = each == next ? sent_bytes_ : 0;
      parts[header.msg_iovlen++] = {each->second.message.data() + skip, each->second.message.size() - skip};
    }
    const ssize_t sent = sendmsg(socket_, &header, MSG_NOSIGNAL | MSG_DONTWAIT);
    if (sent < 0) return MustWait();
    for (sent_bytes_ += sent; next != pending_.end() && sent_bytes_ >= next->second.message.size(); ++next) {
      sent_bytes_ -= next->second.message.size();
      first_unsent_ = next->first + 1;
    }
  }
}

bool NbdClient::Receive() {
  const ssize_t got = recv(socket_, inbox_.data() + inbox_bytes_, inbox_.size() - inbox_bytes_, MSG_DONTWAIT);
  if (got <= 0) return got < 0 && MustWait();
  inbox_bytes_ += got;
  size_t used = 0;
  while (inbox_bytes_ - used >= kReplyBytes) {
    const char* reply = inbox_.data() + used;
    const uint64_t error = GetBigEndian(reply + 4, 4);
    const auto found = pending_.find(GetBigEndian(reply + 8, 8));
    if (GetBigEndian(reply, 4) != kReplyMagic || found == pending_.end() || found->first >= first_unsent_) return false;
    // The engine is stopping. The request stays pending, and is resent to the next engine.
    if (error == kShutdown) {
      BeginDisconnect();
      used += kReplyBytes;
      continue;
    }
    const Request& request = found->second.request;
    const size_t bytes = kReplyBytes + (request.command == Command::kRead && error == 0 ? request.length_bytes : 0);
    if (inbox_bytes_ - used < bytes) break;
    answer_(request, error == 0 ? 0 : error == kNoSpace ? ENOSPC : EIO, reply + kReplyBytes);
    pending_.erase(found);
    used += bytes;
  }
  if (used > 0) memmove(inbox_.data(), inbox_.data() + used, inbox_bytes_ -= used);
  return true;
}

}  // namespace unilrc
