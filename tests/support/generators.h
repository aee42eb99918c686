// Inputs for RapidCheck properties.
#pragma once

#include <rapidcheck.h>

#include <cstdint>

namespace diskport::test {

// Returns a number from `min` to `max`, both included. A failing case shrinks towards `min`.
// REQUIRES: A property is running, and `max` is less than UINT64_MAX.
inline uint64_t any_between(uint64_t min, uint64_t max) {
  // Without resize(), the first cases would use only the low end of the range.
  return *rc::gen::resize(rc::kNominalSize, rc::gen::inRange<uint64_t>(min, max + 1));
}

}  // namespace diskport::test
