// Cuts what arrives into frames, and lets its own replies and JavaScript's take turns on the socket.
#include "direct_server.h"

#include <algorithm>
#include <stdexcept>

#include "journal_append.h"
#include "span_read.h"

namespace unilrc {
namespace {

constexpr size_t kMostPendingBytes = 8 << 20;
// It is under the time between heartbeats, so a caller never takes a slow disk for a dead agent.
constexpr double kPatienceMs = 100;
constexpr size_t kRepliesPerWrite = 64;

// What is left of a frame after so many bytes of a part. The first part of a frame has its whole prefix.
uint64_t OwedAfter(uint64_t owed_bytes, const iovec& part, size_t bytes) {
  if (owed_bytes == 0 && bytes > 0 && part.iov_len >= kPrefixBytes)
    owed_bytes = kPrefixBytes + Prefix(static_cast<const char*>(part.iov_base)).bytes_after();
  return owed_bytes - std::min<uint64_t>(owed_bytes, bytes);
}

}  // namespace

DirectServer::~DirectServer() {
  const auto lock = Lock();
  shared_->server = nullptr;
  for (const auto& call : waiting_) call->GiveUp();
}

bool DirectServer::Serve() {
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

ssize_t DirectServer::Read(char* into, size_t max_bytes) {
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

size_t DirectServer::Write(std::vector<iovec> parts) {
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
ssize_t DirectServer::TakeFrame() {
  for (;;) {
    const size_t have = arriving_.size();
    const size_t wanted = kPrefixBytes + (have < kPrefixBytes ? 0 : Prefix(arriving_.data()).bytes_after());
    if (have == wanted && have > kPrefixBytes) {
      Start();
      arriving_.clear();
      return 1;
    }
    if (have >= kPrefixBytes && (!MayBeDirect(Prefix(arriving_.data())) || NowMs() - arriving_since_ms_ > kPatienceMs)) {
      passing_bytes_ = wanted - have;
      giving_.swap(arriving_);
      return 1;
    }
    if (have < kPrefixBytes) arriving_since_ms_ = NowMs();
    arriving_.resize(wanted);
    const ssize_t count = socket_.Read(&arriving_[have], wanted - have);
    arriving_.resize(have + std::max<ssize_t>(count, 0));
    if (count <= 0) return count;
  }
}

bool DirectServer::MayBeDirect(const Prefix& prefix) const {
  return SpanRead::MayBe(prefix) || (may_append_ && JournalAppend::MayBe(prefix));
}

void DirectServer::Start() {
  std::shared_ptr<DirectCall> call;
  if (pending_bytes_ < kMostPendingBytes) {
    if (SpanRead::MayBe(Prefix(arriving_.data()))) call = SpanRead::Parse(arriving_, *table_, kMostPendingBytes - pending_bytes_);
    else call = JournalAppend::Parse(arriving_, table_->journal_ends);
  }
  if (!call) return handed_over_.push_back(std::move(arriving_));
  call->frame = std::move(arriving_);
  call->waited_ms = socket_.waited_ms();
  DiskThreads* const disk = call->Begin();
  const auto finish = [call, shared = shared_] {
    call->Finish();
    const std::lock_guard lock(shared->mutex);
    if (shared->server != nullptr) shared->server->ReplyFromThread(call);
  };
  if (disk != nullptr && !disk->Run(finish)) {
    call->Cancel();
    return handed_over_.push_back(call->frame);
  }
  pending_bytes_ += call->reply().size();
  if (disk != nullptr) waiting_.push_back(call);
  else Queue(call);
}

void DirectServer::ReplyFromThread(const std::shared_ptr<DirectCall>& call) {
  const auto found = std::find(waiting_.begin(), waiting_.end(), call);
  if (found == waiting_.end()) return;
  if (call->state != DirectCall::kSound) return wake_();
  waiting_.erase(found);
  Queue(call);
  try {
    SendReplies(!caller_waits_);
  } catch (const std::runtime_error& error) {
    failure_ = error.what();
  }
  if (socket_.wants_room() || !failure_.empty()) wake_();
}

void DirectServer::CollectEnded() {
  const double late_ms = waiting_.empty() ? 0 : NowMs() - kPatienceMs;
  const auto has_ended = [&](const std::shared_ptr<DirectCall>& call) {
    const bool is_given_up = call->start_ms < late_ms && call->GiveUp();
    if (!is_given_up && call->state == DirectCall::kWaiting) return false;
    if (!is_given_up && call->state == DirectCall::kSound) {
      Queue(call);
    } else {
      pending_bytes_ -= call->reply().size();
      handed_over_.push_back(call->frame);
    }
    return true;
  };
  waiting_.erase(std::remove_if(waiting_.begin(), waiting_.end(), has_ended), waiting_.end());
}

void DirectServer::Queue(std::shared_ptr<DirectCall> call) {
  call->Count(call->waited_ms + NowMs() - call->start_ms);
  // An append's entries would otherwise stay for as long as its reply is not read.
  std::string().swap(call->frame);
  replies_.push_back(std::move(call));
}

// Finishes a reply that is partly sent, and with `may_start` goes on to the others.
void DirectServer::SendReplies(bool may_start) {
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
