// One request of the method read.spans, and its reply. src/protocol/spans.ts has the format.
#pragma once

#include <atomic>
#include <string_view>

#include "../disk/block_table.h"

namespace unilrc {

constexpr size_t kPrefixBytes = 12;

// What follows a frame's prefix.
uint64_t BytesAfterPrefix(const char* prefix);
// Whether a frame with this prefix is of a size that such a request can have.
bool MayBeSpanRead(const char* prefix);

double NowMs();

class SpanRead {
 public:
  enum State { kWaiting, kSound, kFailed, kGivenUp };

  // Null unless the frame is such a request, the table has all its pages, and they take at most `most_bytes`.
  static std::shared_ptr<SpanRead> Parse(const std::string& frame, const BlockTable& table, size_t most_bytes);

  // Reads what the page cache has. Returns the disk that the rest must be waited for from, if any is left.
  DiskThreads* ReadCached();
  // On one of that disk's threads.
  void ReadRest();
  // False if it has ended already.
  bool GiveUp();

  std::string_view reply() const { return {reinterpret_cast<const char*>(reply_.get()), reply_bytes_}; }

  std::string frame;
  double start_ms = 0;
  // The disk of its first span, if it is a small read.
  std::shared_ptr<DiskThreads> small_on;
  std::atomic<State> state{kWaiting};

 private:
  struct Span {
    std::shared_ptr<const Block> block;
    size_t first_page, pages, offset;
  };

  // Those that are not read yet.
  std::vector<Span> spans_;
  std::shared_ptr<DiskThreads> disk_;
  std::unique_ptr<uint8_t[]> reply_;
  size_t reply_bytes_ = 0;
};

}  // namespace unilrc
