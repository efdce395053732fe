// Reads and writes the parts of frames that all direct calls share.
#include "direct_call.h"

#include <algorithm>
#include <chrono>

namespace unilrc {
namespace {

constexpr uint32_t kMagicAndVersion = 0x554c5201;

uint8_t* PutWord(uint8_t* into, size_t word) {
  for (int shift = 24; shift >= 0; shift -= 8) *into++ = static_cast<uint8_t>(word >> shift);
  return into;
}

}  // namespace

uint32_t NumberAt(const char* bytes, size_t width) {
  uint32_t number = 0;
  for (size_t index = 0; index < width; index++) number = number << 8 | static_cast<uint8_t>(bytes[index]);
  return number;
}

Prefix::Prefix(const char* bytes)
    : is_ours(NumberAt(bytes, 4) == kMagicAndVersion), header_bytes(NumberAt(bytes + 4, 4)), body_bytes(NumberAt(bytes + 8, 4)) {}

std::optional<uint64_t> TakeNumber(std::string_view& text, std::string_view before) {
  if (text.substr(0, before.size()) != before) return std::nullopt;
  text.remove_prefix(before.size());
  const std::string_view digits = text.substr(0, text.find_first_not_of("0123456789"));
  if (digits.empty() || digits.size() > kMostDigits || (digits[0] == '0' && digits.size() > 1)) return std::nullopt;
  text.remove_prefix(digits.size());
  uint64_t number = 0;
  for (const char digit : digits) number = 10 * number + (digit - '0');
  return number;
}

double NowMs() { return std::chrono::duration<double, std::milli>(std::chrono::steady_clock::now().time_since_epoch()).count(); }

void DirectCall::Finish() {
  const bool is_sound = WaitForDisk();
  if (state.exchange(is_sound ? kSound : kFailed) == kGivenUp) disk_->overdue--;
}

bool DirectCall::GiveUp() {
  State expected = kWaiting;
  if (!state.compare_exchange_strong(expected, kGivenUp)) return false;
  disk_->overdue++;
  return true;
}

uint8_t* DirectCall::MakeReply(uint64_t id, size_t body_bytes, size_t alignment) {
  const std::string header = std::string(kBeforeId) + std::to_string(id) + R"(,"result":{}})";
  reply_bytes_ = kPrefixBytes + header.size() + body_bytes;
  memory_.reset(new uint8_t[reply_bytes_ + alignment - 1]);
  reply_ = memory_.get() + -reinterpret_cast<uintptr_t>(memory_.get() + reply_bytes_ - body_bytes) % alignment;
  return std::copy(header.begin(), header.end(), PutWord(PutWord(PutWord(reply_, kMagicAndVersion), header.size()), body_bytes));
}

}  // namespace unilrc
