// A request that the addon answers by itself. span_read.h and journal_append.h are the two kinds.
//
// Each is recognised by the very bytes that src/wire/peer.ts sends. Any other spelling is left to JavaScript.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "../disk/disk_threads.h"

namespace unilrc {

constexpr size_t kPrefixBytes = 12, kMostDigits = 15;
constexpr std::string_view kBeforeId = R"({"id":)";

// Big-endian.
uint32_t NumberAt(const char* bytes, size_t width);

struct Prefix {
  explicit Prefix(const char* bytes);
  uint64_t bytes_after() const { return uint64_t{header_bytes} + body_bytes; }

  bool is_ours;
  uint32_t header_bytes, body_bytes;
};

// Takes `before` and a whole number, as JSON writes one, off the front of `text`.
std::optional<uint64_t> TakeNumber(std::string_view& text, std::string_view before);

double NowMs();

class DirectCall {
 public:
  enum State { kWaiting, kSound, kFailed, kGivenUp };

  virtual ~DirectCall() = default;

  // Does what needs no wait. Returns the disk that the rest must be waited for from, if any is left.
  virtual DiskThreads* Begin() = 0;
  // On one of that disk's threads.
  void Finish();
  // In its place, if the disk has no thread for it.
  virtual void Cancel() {}
  // False if it has ended already.
  bool GiveUp();
  // Its reply is about to be sent.
  virtual void Count(double taken_ms) = 0;

  std::string_view reply() const { return {reinterpret_cast<const char*>(reply_), reply_bytes_}; }

  std::string frame;
  const double start_ms = NowMs();
  // In the socket, before that. It shows what background work takes of the cores and of the event loop.
  double waited_ms = 0;
  std::atomic<State> state{kWaiting};

 protected:
  // Returns where the body goes, which is a multiple of `alignment`.
  uint8_t* MakeReply(uint64_t id, size_t body_bytes, size_t alignment = 1);
  // Returns whether it succeeded.
  virtual bool WaitForDisk() = 0;

  std::shared_ptr<DiskThreads> disk_;

 private:
  std::unique_ptr<uint8_t[]> memory_;
  uint8_t* reply_ = nullptr;
  size_t reply_bytes_ = 0;
};

}  // namespace unilrc
