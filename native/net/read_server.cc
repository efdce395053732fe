// Cuts what arrives into frames, and lets its own replies and JavaScript's take turns on the socket.
#include "read_server.h"

#include <algorithm>
#include <stdexcept>

namespace unilrc {
namespace {

constexpr size_t kMostPendingBytes = 8 << 20;
// It is under the time between heartbeats, so a caller never takes a slow disk for a dead agent.
constexpr double kPatienceMs = 100;
constexpr size_t kRepliesPerWrite = 64;

// What is left of a frame after so many bytes of a part. The first part of a frame has its whole prefix.
uint64_t OwedAfter(uint64_t owed_bytes, const iovec& part, size_t bytes) {
  if (owed_bytes == 0 && bytes > 0 && part.iov_len >= kPrefixBytes)
    owed_bytes = kPrefixBytes + BytesAfterPrefix(static_cast<const char*>(part.iov_base));
  return owed_bytes - std::min<uint64_t>(owed_bytes, bytes);
}

}  // namespace

bool ReadServer::Serve() {
  ssize_t taken = 0;
  try {
    while (!has_input() && (taken = TakeFrame()) > 0) continue;
    CollectEnded();
    SendReplies(!caller_waits_);
  } catch (const std::runtime_error& error) {
    failure_ = error.what();
  }
  return taken < 0 || has_input() || caller_waits_ || !failure_.empty();
}

ssize_t ReadServer::Read(char* into, size_t max_bytes) {
  if (!failure_.empty()) throw std::runtime_error(failure_);
  for (;;) {
    if (!giving_.empty()) {
      const size_t count = giving_.copy(into, max_bytes);
      giving_.erase(0, count);
      return count;
    }
    if (passing_bytes_ > 0) {
      const ssize_t count = socket_.Read(into, std::min<uint64_t>(max_bytes, passing_bytes_));
      passing_bytes_ -= std::max<ssize_t>(count, 0);
      if (count == 0) SendReplies(!caller_waits_);
      return count;
    }
    if (!handed_over_.empty()) {
      giving_.swap(handed_over_.front());
      handed_over_.pop_front();
      continue;
    }
    if (const ssize_t taken = TakeFrame(); taken <= 0) {
      SendReplies(!caller_waits_);
      return taken;
    }
  }
}

size_t ReadServer::Write(std::vector<iovec> parts) {
  SendReplies(false);
  size_t taken = 0;
  if (sent_bytes_ == 0) {
    // With replies waiting, it writes to the end of one frame.
    uint64_t left = owed_bytes_;
    for (size_t index = 0; index < parts.size() && !replies_.empty(); index++) {
      left = OwedAfter(left, parts[index], parts[index].iov_len);
      if (left == 0 && parts[index].iov_len > 0) parts.resize(index + 1);
    }
    taken = socket_.Write(parts);
  }
  for (size_t index = 0, left = taken; left > 0; index++) {
    const size_t bytes = std::min(left, parts[index].iov_len);
    owed_bytes_ = OwedAfter(owed_bytes_, parts[index], bytes);
    left -= bytes;
  }
  caller_waits_ = taken == 0;
  if (taken > 0) SendReplies(true);
  return taken;
}

// Returns 1 once a frame has been started on or handed over, and otherwise what the socket's Read() gave.
ssize_t ReadServer::TakeFrame() {
  for (;;) {
    const size_t have = arriving_.size();
    if (have == kPrefixBytes && !MayBeSpanRead(arriving_.data())) {
      passing_bytes_ = BytesAfterPrefix(arriving_.data());
      giving_.swap(arriving_);
      return 1;
    }
    const size_t wanted = kPrefixBytes + (have < kPrefixBytes ? 0 : BytesAfterPrefix(arriving_.data()));
    if (have == wanted) {
      Start();
      arriving_.clear();
      return 1;
    }
    arriving_.resize(wanted);
    const ssize_t count = socket_.Read(&arriving_[have], wanted - have);
    arriving_.resize(have + std::max<ssize_t>(count, 0));
    if (count <= 0) return count;
  }
}

void ReadServer::Start() {
  const auto read = SpanRead::Parse(arriving_, *table_, kMostPendingBytes - pending_bytes_);
  DiskThreads* const disk = read ? read->ReadCached() : nullptr;
  if (!read || (disk != nullptr && !disk->Run([read, wake = wake_] { read->ReadRest(), wake(); }))) {
    handed_over_.push_back(arriving_);
    return;
  }
  pending_bytes_ += read->reply().size();
  if (disk != nullptr) waiting_.push_back(read);
  else Queue(read);
}

void ReadServer::CollectEnded() {
  const double late_ms = waiting_.empty() ? 0 : NowMs() - kPatienceMs;
  const auto has_ended = [&](const std::shared_ptr<SpanRead>& read) {
    const bool is_given_up = read->start_ms < late_ms && read->GiveUp();
    if (!is_given_up && read->state == SpanRead::kWaiting) return false;
    if (!is_given_up && read->state == SpanRead::kSound) {
      Queue(read);
    } else {
      pending_bytes_ -= read->reply().size();
      handed_over_.push_back(read->frame);
    }
    return true;
  };
  waiting_.erase(std::remove_if(waiting_.begin(), waiting_.end(), has_ended), waiting_.end());
}

void ReadServer::Queue(std::shared_ptr<SpanRead> read) {
  const double taken_ms = NowMs() - read->start_ms;
  table_->totals.Add(taken_ms);
  if (read->small_on) read->small_on->small_reads.Add(taken_ms);
  replies_.push_back(std::move(read));
}

// Finishes a reply that is partly sent, and with `may_start` goes on to the others.
void ReadServer::SendReplies(bool may_start) {
  for (size_t taken = 1; taken > 0 && owed_bytes_ == 0 && !replies_.empty() && (may_start || sent_bytes_ > 0);) {
    std::vector<iovec> parts(may_start ? std::min(replies_.size(), kRepliesPerWrite) : 1);
    for (size_t index = 0; index < parts.size(); index++) {
      const std::string_view rest = replies_[index]->reply().substr(index == 0 ? sent_bytes_ : 0);
      parts[index] = {const_cast<char*>(rest.data()), rest.size()};
    }
    for (sent_bytes_ += taken = socket_.Write(parts); !replies_.empty() && sent_bytes_ >= replies_[0]->reply().size();) {
      sent_bytes_ -= replies_[0]->reply().size();
      pending_bytes_ -= replies_[0]->reply().size();
      replies_.pop_front();
    }
  }
}

}  // namespace unilrc
