// One request of the method read.spans, and its reply. src/protocol/spans.ts has the format.
#pragma once

#include "../disk/block_table.h"
#include "direct_call.h"

namespace unilrc {

class SpanRead : public DirectCall {
 public:
  // Whether a frame is of a size that such a request can have.
  static bool MayBe(const Prefix& prefix);
  // For a frame that it `MayBe`. Null unless it is such a request, the table has all its pages, and they take at most `most_bytes`.
  static std::shared_ptr<SpanRead> Parse(const std::string& frame, BlockTable& table, size_t most_bytes);

  DiskThreads* Begin() override;
  void Count(double taken_ms) override;

 private:
  struct Span {
    std::shared_ptr<const Block> block;
    size_t first_page, pages, offset;
  };

  bool WaitForDisk() override;
  bool ReadPastCache();

  // Those that are not read yet.
  std::vector<Span> spans_;
  uint8_t* body_ = nullptr;
  bool is_of_scan_ = false;
  LatencyCounter* answered_ = nullptr;
  // The disk of its first span, if it is a small read.
  std::shared_ptr<DiskThreads> small_on_;
};

}  // namespace unilrc
