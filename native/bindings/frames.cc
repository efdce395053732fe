// Exports native/frames to src/volume/frames/packer.ts. A call gives a number, or with `onThread` a promise of one.
#include "../frames/frames.h"

#include "exports.h"
#include "job.h"

namespace unilrc {
namespace {

enum Argument { kPages, kFrames, kSizes, kPlaces, kKey, kOnThread, kFirstPlace, kCodec, kNonce };

void Expect(Napi::Env env, bool holds, const char* complaint) {
  if (!holds) throw Napi::RangeError::New(env, complaint);
}

template <typename Element>
Napi::TypedArrayOf<Element> ArrayOf(Napi::Value value, napi_typedarray_type type) {
  Expect(value.Env(), value.IsTypedArray() && value.As<Napi::TypedArray>().TypedArrayType() == type, "an argument has the wrong type");
  return value.As<Napi::TypedArrayOf<Element>>();
}

Napi::Uint8Array BytesOf(Napi::Value value) { return ArrayOf<uint8_t>(value, napi_uint8_array); }

// The caller checks the length of the frames.
Batch BatchOf(const Napi::CallbackInfo& info) {
  auto pages = BytesOf(info[kPages]), sizes = BytesOf(info[kSizes]);
  auto places = ArrayOf<double>(info[kPlaces], napi_float64_array);
  const size_t count = sizes.ByteLength();
  const double first = info[kFirstPlace].As<Napi::Number>(), past = first + pages.ByteLength() / kFramePageBytes;
  Expect(info.Env(), places.ElementLength() == count, "each frame needs a size and a place");
  Expect(info.Env(), first >= 0 && past < 0x1p53, "the pages are no pages of a volume");
  for (size_t index = 0; index < count; index++)
    Expect(info.Env(), places[index] >= first && places[index] + 1 <= past, "a frame's place is not among the pages");
  const bool has_key = !info[kKey].IsUndefined();
  Expect(info.Env(), !has_key || BytesOf(info[kKey]).ByteLength() == kDataKeyBytes, "a key has 32 bytes");
  return {count, pages.Data(), first, sizes.Data(), places.Data(), has_key ? BytesOf(info[kKey]).Data() : nullptr};
}

template <typename Work>
Napi::Value Run(const Napi::CallbackInfo& info, Work work) {
  if (!info[kOnThread].ToBoolean()) return Napi::Number::New(info.Env(), static_cast<double>(work()));
  auto* job = new Job(info.Env());
  for (size_t index = 0; index < info.Length(); index++) job->Keep(info[index]);
  return job->Start(work);
}

// pack(pages, frames, sizes, places, key, onThread, firstPlace, codec, nonce)
Napi::Value Pack(const Napi::CallbackInfo& info) {
  const Batch batch = BatchOf(info);
  const uint32_t codec = info[kCodec].As<Napi::Number>().Uint32Value();
  Expect(info.Env(), codec <= static_cast<uint32_t>(Codec::kZstd), "there is no such codec");
  Expect(info.Env(), BytesOf(info[kFrames]).ByteLength() >= batch.count * kLargestFrameBytes, "the frames may not fit");
  Expect(info.Env(), batch.key == nullptr || BytesOf(info[kNonce]).ByteLength() == kNonceBytes, "a nonce has 16 bytes");
  const uint8_t* const nonce = batch.key == nullptr ? nullptr : BytesOf(info[kNonce]).Data();
  uint8_t* const frames = BytesOf(info[kFrames]).Data();
  return Run(info, [=] { return PackFrames(batch, static_cast<Codec>(codec), nonce, frames); });
}

// unpack(pages, pieces, sizes, places, key, onThread, firstPlace). The array of pieces must not change until it has ended.
Napi::Value Unpack(const Napi::CallbackInfo& info) {
  const Batch batch = BatchOf(info);
  size_t bytes = 0;
  for (size_t index = 0; index < batch.count; index++) bytes += FrameBytes(batch.sizes[index]);
  Expect(info.Env(), info[kFrames].IsArray(), "an argument has the wrong type");
  const auto array = info[kFrames].As<Napi::Array>();
  std::vector<iovec> pieces(array.Length());
  for (uint32_t index = 0; index < pieces.size(); index++) {
    auto piece = BytesOf(array.Get(index));
    pieces[index] = {piece.Data(), piece.ByteLength()};
    bytes -= piece.ByteLength();
  }
  Expect(info.Env(), bytes == 0, "the frames are not as long as their sizes say");
  return Run(info, [=] { return static_cast<int64_t>(UnpackFrames(batch, pieces)); });
}

// allLookRandom(pages)
Napi::Value AllLookRandom(const Napi::CallbackInfo& info) {
  auto pages = BytesOf(info[0]);
  size_t offset = 0;
  while (offset + kFramePageBytes <= pages.ByteLength() && LooksRandom(pages.Data() + offset)) offset += kFramePageBytes;
  return Napi::Boolean::New(info.Env(), offset == pages.ByteLength());
}

}  // namespace

void ExportFrames(Napi::Env env, Napi::Object exports) {
  auto frames = Napi::Object::New(env);
  frames.Set("pack", Napi::Function::New(env, Pack));
  frames.Set("unpack", Napi::Function::New(env, Unpack));
  frames.Set("allLookRandom", Napi::Function::New(env, AllLookRandom));
  exports.Set("frames", frames);
}

}  // namespace unilrc
