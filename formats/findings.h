#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <string>
#include <vector>

namespace diskport {

// What a check has found. It counts everything and keeps the first few messages.
struct Findings {
  static constexpr size_t kMaxMessages = 100;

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

  uint64_t corruptions = 0;
  uint64_t leaks = 0;  // clusters that only waste space
  std::vector<std::string> messages;
};

}  // namespace diskport
