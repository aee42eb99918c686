#pragma once

#include <atomic>
#include <cstdint>

namespace diskport {

// Atomically sets `maximum` to `value`, if that is larger.
inline void raise_to(std::atomic<uint64_t>& maximum, uint64_t value) {
  uint64_t known = maximum;
  while (known < value && !maximum.compare_exchange_weak(known, value)) {
  }
}

}  // namespace diskport
