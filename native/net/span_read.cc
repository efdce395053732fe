// Recognises a request by the very bytes that src/wire/peer.ts sends. Any other spelling is left to JavaScript.
#include "span_read.h"

#include <algorithm>
#include <chrono>
#include <cstring>

#include "../codec/kernel.h"

namespace unilrc {
namespace {

constexpr uint32_t kMagicAndVersion = 0x554c5201;
constexpr std::string_view kBeforeId = R"({"id":)", kAfterId = R"(,"method":"read.spans","params":{}})", kResult = R"(,"result":{}})";
constexpr size_t kMostDigits = 15;
constexpr size_t kSmallReadBytes = 32 << 10;
constexpr size_t kSpanBytes = kBlockKeyBytes + 4, kMostSpans = 256;

uint32_t NumberAt(const char* bytes, size_t width) {
  uint32_t number = 0;
  for (size_t index = 0; index < width; index++) number = number << 8 | static_cast<uint8_t>(bytes[index]);
  return number;
}

uint8_t* PutWord(uint8_t* into, size_t word) {
  for (int shift = 24; shift >= 0; shift -= 8) *into++ = static_cast<uint8_t>(word >> shift);
  return into;
}

// Empty unless the header is such a request's.
std::string_view IdIn(std::string_view header) {
  const std::string_view id = header.substr(kBeforeId.size(), header.size() - kBeforeId.size() - kAfterId.size());
  const bool is_number = id.find_first_not_of("0123456789") == id.npos && (id[0] != '0' || id.size() == 1);
  return is_number && header.substr(0, kBeforeId.size()) == kBeforeId && header.substr(kBeforeId.size() + id.size()) == kAfterId ? id : "";
}

}  // namespace

uint64_t BytesAfterPrefix(const char* prefix) { return uint64_t{NumberAt(prefix + 4, 4)} + NumberAt(prefix + 8, 4); }

bool MayBeSpanRead(const char* prefix) {
  const size_t header = NumberAt(prefix + 4, 4), body = NumberAt(prefix + 8, 4), fixed = kBeforeId.size() + kAfterId.size();
  return NumberAt(prefix, 4) == kMagicAndVersion && header > fixed && header <= fixed + kMostDigits && body > 0 &&
         body % kSpanBytes == 0 && body <= kMostSpans * kSpanBytes;
}

double NowMs() { return std::chrono::duration<double, std::milli>(std::chrono::steady_clock::now().time_since_epoch()).count(); }

std::shared_ptr<SpanRead> SpanRead::Parse(const std::string& frame, const BlockTable& table, size_t most_bytes) {
  const size_t body_at = kPrefixBytes + NumberAt(&frame[4], 4);
  const std::string_view id = IdIn(std::string_view(frame).substr(kPrefixBytes, body_at - kPrefixBytes));
  if (id.empty()) return nullptr;
  const size_t header_bytes = kBeforeId.size() + id.size() + kResult.size(), data_at = kPrefixBytes + header_bytes;
  const auto read = std::make_shared<SpanRead>();
  read->reply_bytes_ = data_at;
  std::string key;
  for (size_t at = body_at; at < frame.size(); at += kSpanBytes) {
    auto block = table.Find(key.assign(frame, at, kBlockKeyBytes));
    const size_t first_page = NumberAt(&frame[at + kBlockKeyBytes], 2), pages = NumberAt(&frame[at + kBlockKeyBytes + 2], 2);
    if (!block || pages == 0 || first_page + pages > block->checksums.size() || block->disk->overdue > 0) return nullptr;
    read->spans_.push_back({std::move(block), first_page, pages, read->reply_bytes_});
    if ((read->reply_bytes_ += pages * kPageBytes) > most_bytes) return nullptr;
  }
  read->reply_.reset(new uint8_t[read->reply_bytes_]);
  uint8_t* next = PutWord(PutWord(PutWord(read->reply_.get(), kMagicAndVersion), header_bytes), read->reply_bytes_ - data_at);
  for (const std::string_view text : {kBeforeId, id, kResult}) next = std::copy(text.begin(), text.end(), next);
  if (read->reply_bytes_ - data_at <= kSmallReadBytes) read->small_on = read->spans_[0].block->disk;
  read->frame = frame;
  read->start_ms = NowMs();
  return read;
}

// A miss has the kernel start to read, so the disk works on all the spans at once.
DiskThreads* SpanRead::ReadCached() {
  const auto is_read = [this](const Span& span) { return span.block->Read(span.first_page, span.pages, &reply_[span.offset], false); };
  spans_.erase(std::remove_if(spans_.begin(), spans_.end(), is_read), spans_.end());
  if (spans_.empty()) state = kSound;
  else disk_ = spans_[0].block->disk;
  return disk_.get();
}

void SpanRead::ReadRest() {
  const bool is_sound = std::all_of(spans_.begin(), spans_.end(), [this](const Span& span) {
    return state == kWaiting && span.block->Read(span.first_page, span.pages, &reply_[span.offset], true);
  });
  spans_.clear();
  if (state.exchange(is_sound ? kSound : kFailed) == kGivenUp) disk_->overdue--;
}

bool SpanRead::GiveUp() {
  State expected = kWaiting;
  if (!state.compare_exchange_strong(expected, kGivenUp)) return false;
  disk_->overdue++;
  return true;
}

}  // namespace unilrc
