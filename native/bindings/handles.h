// C++ objects that JavaScript holds.
#pragma once

#include <napi.h>

#include <memory>

namespace unilrc {

template <class T>
Napi::Value Wrap(Napi::Env env, std::shared_ptr<T> held) {
  using Handle = std::shared_ptr<T>;
  return Napi::External<Handle>::New(env, new Handle(std::move(held)), [](Napi::Env, Handle* own) { delete own; });
}

// Handles never leave src/wire, so their types are trusted.
template <class T>
const std::shared_ptr<T>& Unwrap(Napi::Value handle) {
  return *handle.As<Napi::External<std::shared_ptr<T>>>().Data();
}

}  // namespace unilrc
