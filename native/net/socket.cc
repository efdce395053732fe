// Batches a socket's system calls, and moves bytes between the socket and its TLS session.
#include "socket.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <unistd.h>

#include <algorithm>
#include <cctype>
#include <cerrno>
#include <cstring>
#include <stdexcept>

namespace unilrc {
namespace {

// What one system call moves: enough to spread its cost, and little enough to stay in the cache.
constexpr size_t kBatchBytes = 128 << 10;

// Bounds a turn, so that one busy socket cannot starve the others.
constexpr int kReceivesPerTurn = 16;

constexpr size_t kMostAwaitedBytes = 1 << 20;

char* Inbox() {
  thread_local const std::unique_ptr<char[]> inbox(new char[kBatchBytes]);
  return inbox.get();
}

// Encrypted bytes on their way out. The thread's sockets share it, so each moves what is left to `unsent_`.
thread_local std::string outbox;

[[noreturn]] void Fail(int error) {
  std::string words = std::strerror(error);
  words[0] = static_cast<char>(std::tolower(words[0]));
  throw std::runtime_error(words);
}

bool MustWait() { return errno == EAGAIN || errno == EINTR || errno == ENOBUFS; }

// The stamp is of the date, which may have been set since.
double WaitedMs(const msghdr& message) {
  const cmsghdr* const note = CMSG_FIRSTHDR(&message);
  if (note == nullptr || note->cmsg_level != SOL_SOCKET || note->cmsg_type != SCM_TIMESTAMP) return 0;
  timeval then, now;
  std::memcpy(&then, CMSG_DATA(note), sizeof then);
  gettimeofday(&now, nullptr);
  return std::clamp((now.tv_sec - then.tv_sec) * 1e3 + (now.tv_usec - then.tv_usec) / 1e3, 0.0, 1e3);
}

// A Unix socket's buffer does not grow by itself, and the default makes the two sides take turns several times in one large reply.
void WidenSendBuffer(int descriptor) {
  const int bytes = 2 << 20;
#ifdef SO_SNDBUFFORCE
  if (setsockopt(descriptor, SOL_SOCKET, SO_SNDBUFFORCE, &bytes, sizeof bytes) == 0) return;
#endif
  setsockopt(descriptor, SOL_SOCKET, SO_SNDBUF, &bytes, sizeof bytes);
}

}  // namespace

Socket::Socket(int descriptor, const TlsContext& context, const std::string& server_name) {
  if (context) tls_.emplace(context, server_name, static_cast<Transport&>(*this));
  descriptor_ = fcntl(descriptor, F_DUPFD_CLOEXEC, 0);
  if (descriptor_ < 0) Fail(errno);
  if (!context) WidenSendBuffer(descriptor_);
  // A TLS client speaks first. Asking for room causes a turn, in which the handshake starts.
  wants_room_ = !server_name.empty();
}

Socket::~Socket() { close(descriptor_); }

bool Socket::HasHungUp() const {
  pollfd asked{descriptor_, 0, 0};
  int ready;
  while ((ready = poll(&asked, 1, 0)) < 0 && errno == EINTR) continue;
  return ready != 0;
}

void Socket::TimeArrivals() {
  const int on = 1;
  times_arrivals_ = setsockopt(descriptor_, SOL_SOCKET, SO_TIMESTAMP, &on, sizeof on) == 0;
}

void Socket::BeginTurn(bool readable, bool writable, bool broken) {
  unread_ = {};
  receives_left_ = readable ? kReceivesPerTurn : 0;
  if (broken && error_ == 0) {
    socklen_t size = sizeof error_;
    getsockopt(descriptor_, SOL_SOCKET, SO_ERROR, &error_, &size);
    if (error_ == 0) error_ = ECONNRESET;
  }
  if (!writable) return;
  wants_room_ = false;
  const iovec part{unsent_.data(), unsent_.size()};
  if (!unsent_.empty()) unsent_ = unsent_.substr(Send(&part, 1));
  if (unsent_.empty()) unsent_.shrink_to_fit();
}

ssize_t Socket::Read(char* into, size_t max_bytes) {
  ssize_t count = 0;
  if (tls_) {
    outbox.clear();
    try {
      // Each call decrypts at most one TLS record.
      for (ssize_t more = 1; more > 0 && static_cast<size_t>(count) < max_bytes;) {
        more = tls_->Read(into + count, max_bytes - count);
        if (more < 0) ended_ = true;
        count += std::max<ssize_t>(more, 0);
      }
    } catch (...) {
      SendOutbox();  // the alert that tells the other side why
      throw;
    }
    SendOutbox();
  } else if (unread_.empty() && max_bytes >= kBatchBytes / 4) {
    count = Receive(into, max_bytes);
  } else {
    count = Take(max_bytes).copy(into, max_bytes);
  }
  if (count != 0) return count;
  if (error_ != 0) Fail(error_);
  if (tls_) Await(max_bytes);
  return ended_ ? -1 : 0;
}

// A block comes a batch at a time, and each would wake the process. Linux alone makes sure that so much fits the socket.
void Socket::Await([[maybe_unused]] size_t wanted_bytes) {
#ifdef __linux__
  // The session may hold most of a record, which has left the socket and cannot be decrypted yet.
  const int bytes = wanted_bytes < 2 * kBatchBytes ? 1 : static_cast<int>(std::min(wanted_bytes - 2 * kRecordBytes, kMostAwaitedBytes));
  if (bytes != awaited_bytes_ && setsockopt(descriptor_, SOL_SOCKET, SO_RCVLOWAT, &bytes, sizeof bytes) == 0) awaited_bytes_ = bytes;
#endif
}

size_t Socket::Write(const std::vector<iovec>& parts) {
  if (error_ != 0) Fail(error_);
  if (wants_room_ || !secure()) return 0;
  const size_t taken = tls_ ? Encrypt(parts) : Send(parts.data(), parts.size());
  if (error_ != 0) Fail(error_);
  return taken;
}

// A TLS record has a fixed cost like that of a KiB of data, so short parts are gathered into one record.
size_t Socket::Encrypt(const std::vector<iovec>& parts) {
  char record[kRecordBytes];
  size_t taken = 0, gathered = 0;
  outbox.clear();
  for (const iovec& part : parts) {
    for (std::string_view rest(static_cast<char*>(part.iov_base), part.iov_len); !rest.empty();) {
      const std::string_view piece = rest.substr(0, kRecordBytes - gathered);
      rest.remove_prefix(piece.size());
      if (piece.size() < kRecordBytes) piece.copy(record + gathered, piece.size());
      if ((gathered += piece.size()) < kRecordBytes) continue;
      tls_->Write(piece.size() == kRecordBytes ? piece : std::string_view(record, gathered));
      taken += gathered;
      gathered = 0;
      if (outbox.size() < kBatchBytes) continue;
      SendOutbox();
      if (wants_room_ || error_ != 0) return taken;
    }
  }
  tls_->Write({record, gathered});
  SendOutbox();
  return taken + gathered;
}

std::string_view Socket::Take(size_t max_bytes) {
  if (unread_.empty()) unread_ = {Inbox(), Receive(Inbox(), kBatchBytes)};
  const std::string_view taken = unread_.substr(0, max_bytes);
  unread_.remove_prefix(taken.size());
  return taken;
}

void Socket::Give(std::string_view bytes) { outbox.append(bytes); }

size_t Socket::Receive(char* into, size_t max_bytes) {
  if (receives_left_ == 0) return 0;
  iovec part{into, max_bytes};
  alignas(cmsghdr) char notes[CMSG_SPACE(sizeof(timeval))];
  msghdr message{};
  message.msg_iov = &part, message.msg_iovlen = 1;
  if (times_arrivals_) message.msg_control = notes, message.msg_controllen = sizeof notes;
  const ssize_t count = recvmsg(descriptor_, &message, 0);
  if (count > 0) waited_ms_ = WaitedMs(message);
  if (count == 0) ended_ = true;
  if (count < 0 && !MustWait()) error_ = errno;
  const size_t received = std::max<ssize_t>(count, 0);
  // Asking again after a short read would only cost a system call.
  receives_left_ = received < max_bytes ? 0 : receives_left_ - 1;
  traffic_bytes_ += received;
  return received;
}

size_t Socket::Send(const iovec* parts, size_t count) {
  const ssize_t result = writev(descriptor_, parts, static_cast<int>(count));
  if (result < 0 && !MustWait()) error_ = errno;
  const size_t sent = std::max<ssize_t>(result, 0);
  size_t offered = 0;
  for (size_t p = 0; p < count; p++) offered += parts[p].iov_len;
  wants_room_ = sent < offered;
  traffic_bytes_ += sent;
  return sent;
}

void Socket::SendOutbox() {
  if (outbox.empty()) return;
  const iovec part{outbox.data(), outbox.size()};
  unsent_.append(outbox, unsent_.empty() ? Send(&part, 1) : 0);
  outbox.clear();
}

}  // namespace unilrc
