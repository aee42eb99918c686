#pragma once

#include <atomic>
#include <cstdint>

namespace diskport {

inline void raise_to(std::atomic<uint64_t>& maximum, uint64_t value) {
  uint64_t known = maximum;
  while (known < value && !maximum.compare_exchange_weak(known, value)) {
  }
}

}  // namespace diskport
