// Checks of the program's own invariants. A failed one ends the process, because going on with
// wrong metadata in memory could destroy an image, while a crash loses only unflushed writes.
// Never assert anything that an image, a client or a setting decides: report that with an Error.
#pragma once

#include <source_location>

namespace diskport {

#ifdef DISKPORT_SLOW_ASSERTIONS
inline constexpr bool kSlowAssertions = true;
#else
inline constexpr bool kSlowAssertions = false;
#endif

[[noreturn]] void fail_assertion(const char* condition, std::source_location place);

inline void assert_holds(bool holds, const char* condition,
                         std::source_location place = std::source_location::current()) {
  if (!holds) [[unlikely]]
    fail_assertion(condition, place);
}

}  // namespace diskport

// For a condition that costs no more than a comparison or two. It is checked in every build.
#define DISKPORT_ASSERT(condition) ::diskport::assert_holds(condition, #condition)

// For a condition that takes a lock or a search. It is checked in builds with a sanitizer.
#define DISKPORT_SLOW_ASSERT(condition) \
  ::diskport::assert_holds(!::diskport::kSlowAssertions || (condition), #condition)
