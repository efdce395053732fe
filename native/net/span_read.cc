// Finds a request's spans in the table, and reads them straight into its reply.
#include "span_read.h"

#include <algorithm>

#include "../codec/kernel.h"

namespace unilrc {
namespace {

constexpr std::string_view kAfterId = R"(,"method":"read.spans","params":{}})";
constexpr size_t kSmallReadBytes = 32 << 10;
constexpr size_t kSpanBytes = kBlockKeyBytes + 4, kMostSpans = 256;
// With this much, or so many spans, it passes by the page cache. That spares a copy, and leaves small reads' pages there.
constexpr size_t kScanBytes = 256 << 10, kScanSpans = 4;

}  // namespace

bool SpanRead::MayBe(const Prefix& prefix) {
  const size_t header = prefix.header_bytes, body = prefix.body_bytes, fixed = kBeforeId.size() + kAfterId.size();
  return prefix.is_ours && header > fixed && header <= fixed + kMostDigits && body > 0 && body % kSpanBytes == 0 &&
         body <= kMostSpans * kSpanBytes;
}

std::shared_ptr<SpanRead> SpanRead::Parse(const std::string& frame, BlockTable& table, size_t most_bytes) {
  const Prefix prefix(frame.data());
  std::string_view header = std::string_view(frame).substr(kPrefixBytes, prefix.header_bytes);
  const auto id = TakeNumber(header, kBeforeId);
  if (!id || header != kAfterId) return nullptr;
  const auto read = std::make_shared<SpanRead>();
  size_t body_bytes = 0;
  std::string key;
  for (size_t at = kPrefixBytes + prefix.header_bytes; at < frame.size(); at += kSpanBytes) {
    auto block = table.Find(key.assign(frame, at, kBlockKeyBytes));
    const size_t first_page = NumberAt(&frame[at + kBlockKeyBytes], 2), pages = NumberAt(&frame[at + kBlockKeyBytes + 2], 2);
    if (!block || pages == 0 || first_page + pages > block->checksums.size() || block->disk->overdue > 0) return nullptr;
    read->spans_.push_back({std::move(block), first_page, pages, body_bytes});
    if ((body_bytes += pages * kPageBytes) >= most_bytes) return nullptr;
  }
  read->is_of_scan_ = body_bytes >= kScanBytes || read->spans_.size() >= kScanSpans;
  read->body_ = read->MakeReply(*id, body_bytes, read->is_of_scan_ ? kPageBytes : 1);
  read->answered_ = &table.answered;
  if (body_bytes <= kSmallReadBytes) read->small_on_ = read->spans_[0].block->disk;
  return read;
}

// A miss in the page cache has the kernel start to read, so the disk works on all the spans at once.
DiskThreads* SpanRead::Begin() {
  const auto is_read = [this](const Span& span) { return span.block->Read(span.first_page, span.pages, body_ + span.offset, false); };
  if (!is_of_scan_) spans_.erase(std::remove_if(spans_.begin(), spans_.end(), is_read), spans_.end());
  if (spans_.empty()) state = kSound;
  else disk_ = spans_[0].block->disk;
  return disk_.get();
}

bool SpanRead::WaitForDisk() {
  const bool is_sound = (is_of_scan_ && ReadPastCache()) || std::all_of(spans_.begin(), spans_.end(), [this](const Span& span) {
    return state == kWaiting && span.block->Read(span.first_page, span.pages, body_ + span.offset, true);
  });
  spans_.clear();
  return is_sound;
}

bool SpanRead::ReadPastCache() {
  std::vector<BatchedRead> reads;
  for (const Span& span : spans_) reads.push_back(span.block->PastCache(span.first_page, span.pages, body_ + span.offset));
  return state == kWaiting && ReadBatch(reads) && std::all_of(spans_.begin(), spans_.end(), [this](const Span& span) {
    return span.block->IsSound(span.first_page, span.pages, body_ + span.offset);
  });
}

void SpanRead::Count(double taken_ms) {
  answered_->Add(taken_ms, waited_ms);
  if (small_on_) small_on_->latency.Add(taken_ms, waited_ms);
}

}  // namespace unilrc
