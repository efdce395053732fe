// Checks a request's entries, and writes and syncs them at the end of a journal's copy.
#include "journal_append.h"

#include <cstring>

#include "../codec/checksum.h"

namespace unilrc {
namespace {

constexpr std::string_view kBeforeIndex = R"(,"method":"journal.append","params":{"index":)";
constexpr size_t kLeastHeaderBytes = 240, kMostHeaderBytes = 300, kMostBodyBytes = 512 << 10;
constexpr size_t kEntryHeadBytes = 16;

uint64_t LittleEndianAt(const char* bytes, size_t width) {
  uint64_t number = 0;
  while (width > 0) number = number << 8 | static_cast<uint8_t>(bytes[--width]);
  return number;
}

// 0 unless the body is nothing but sound entries from this index on.
size_t CountEntries(std::string_view body, uint64_t index) {
  size_t count = 0;
  for (; body.size() >= kEntryHeadBytes; count++) {
    const uint64_t bytes = kEntryHeadBytes + LittleEndianAt(&body[4], 4);
    if (bytes > body.size() || LittleEndianAt(&body[8], 6) != index + count) return 0;
    const uint32_t checksum = ExtendChecksum(*SupportedKernels()[0], 0, reinterpret_cast<const uint8_t*>(&body[4]), bytes - 4);
    if (checksum != LittleEndianAt(body.data(), 4)) return 0;
    body.remove_prefix(bytes);
  }
  return body.empty() ? count : 0;
}

}  // namespace

bool JournalAppend::MayBe(const Prefix& prefix) {
  return prefix.is_ours && prefix.header_bytes >= kLeastHeaderBytes && prefix.header_bytes <= kMostHeaderBytes &&
         prefix.body_bytes >= kEntryHeadBytes && prefix.body_bytes <= kMostBodyBytes;
}

std::shared_ptr<JournalAppend> JournalAppend::Parse(const std::string& frame, const JournalEnds& ends) {
  const Prefix prefix(frame.data());
  std::string_view header = std::string_view(frame).substr(kPrefixBytes, prefix.header_bytes);
  const auto id = TakeNumber(header, kBeforeId), index = TakeNumber(header, kBeforeIndex);
  auto end = id && index ? ends.Find(std::string(header)) : nullptr;
  if (!end || !end->Takes(*index, prefix.body_bytes)) return nullptr;
  const auto append = std::make_shared<JournalAppend>();
  append->entries_ = CountEntries(std::string_view(frame).substr(kPrefixBytes + prefix.header_bytes), *index);
  if (append->entries_ == 0) return nullptr;
  append->MakeReply(*id, 0);
  append->body_bytes_ = prefix.body_bytes;
  append->disk_ = end->disk;
  append->end_ = std::move(end);
  return append;
}

DiskThreads* JournalAppend::Begin() {
  end_->is_writing = true;
  return disk_.get();
}

bool JournalAppend::WaitForDisk() { return end_->Append(std::string_view(frame).substr(frame.size() - body_bytes_), entries_); }

}  // namespace unilrc
