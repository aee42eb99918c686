#pragma once

#include <memory>

namespace diskport {

template <auto kFree>
struct CallToFree {
  template <typename T>
  void operator()(T* object) const {
    kFree(object);
  }
};

// Owns an object of a C library, which `kFree` releases.
template <typename T, auto kFree>
using CHandle = std::unique_ptr<T, CallToFree<kFree>>;

// Returns the result of a C constructor, or throws std::bad_alloc if it is null.
template <typename T>
T* allocated(T* object) {
  if (object == nullptr) throw std::bad_alloc();
  return object;
}

}  // namespace diskport
