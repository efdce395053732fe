// One request of the method journal.append, and its reply. src/protocol/journal-methods.ts has the format.
#pragma once

#include "../disk/journal_ends.h"
#include "direct_call.h"

namespace unilrc {

class JournalAppend : public DirectCall {
 public:
  // Whether a frame is of a size that such a request can have, and that is worth the copy.
  static bool MayBe(const Prefix& prefix);
  // Null unless the frame is such a request, and its entries are sound and go right at an end that is lent and idle.
  static std::shared_ptr<JournalAppend> Parse(const std::string& frame, const JournalEnds& ends);

  DiskThreads* Begin() override;
  void Cancel() override { end_->is_writing = false; }
  void Count(double taken_ms) override { disk_->latency.Add(taken_ms, waited_ms); }

 private:
  bool WaitForDisk() override;

  std::shared_ptr<JournalEnd> end_;
  size_t body_bytes_ = 0, entries_ = 0;
};

}  // namespace unilrc
