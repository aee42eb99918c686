#pragma once

#include <fmt/core.h>

#include <algorithm>
#include <cstdint>
#include <string>
#include <vector>

#include "io/base/remedy.h"

namespace diskport {

// What a check has found. It counts everything and keeps the first few messages.
struct CheckResult {
  static constexpr size_t kMaxMessages = 100;

  // Counts a corruption, and records its message.
  template <typename... Args>
  void corruption(fmt::format_string<Args...> format, Args&&... args) {
    ++corruptions;
    note(format, std::forward<Args>(args)...);
  }

  template <typename... Args>
  void note(fmt::format_string<Args...> format, Args&&... args) {
    if (messages.size() == kMaxMessages) return;
    messages.push_back(fmt::format(format, std::forward<Args>(args)...));
  }

  void note_beyond_repair() {
    messages.push_back(
        fmt::format("nothing was changed, because no repair can fix this without losing data; {}",
                    Remedy::kCopyOut));
  }

  // Takes the counts from a check made after a repair, and counts the difference as fixed. The
  // messages from before the repair stay.
  void repaired_to(const CheckResult& after) {
    corruptions_fixed = corruptions - std::min(corruptions, after.corruptions);
    leaks_fixed = leaks - std::min(leaks, after.leaks);
    corruptions = after.corruptions;
    leaks = after.leaks;
  }

  uint64_t corruptions = 0;
  uint64_t leaks = 0;  // clusters that only waste space
  uint64_t corruptions_fixed = 0;
  uint64_t leaks_fixed = 0;
  std::vector<std::string> messages;
  // Their stored bits are out of date, which is so for any bitmap while a writer has the image.
  std::vector<std::string> bitmaps_in_use;
  bool is_beyond_repair = false;
};

}  // namespace diskport
