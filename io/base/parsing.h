// Parses values as people write them. The parsers throw Error for text that they do not accept.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include <map>
#include "io/base/error.h"

namespace diskport {

template <typename T>
using Choices = std::vector<std::pair<std::string_view, T>>;

// Returns the names of the choices in the form "a|b|c".
template <typename T>
std::string spelled_out(const Choices<T>& choices) {
  std::string text;
  for (const auto& choice : choices)
    text += fmt::format("{}{}", text.empty() ? "" : "|", choice.first);
  return text;
}

template <typename T>
T parse_choice(std::string_view word, const Choices<T>& choices) {
  for (const auto& choice : choices) {
    if (choice.first == word) return choice.second;
  }
  fail(EINVAL, "\"{}\" is not one of {}", word, spelled_out(choices));
}

inline Choices<bool> switch_choices() {
  return {{"on", true},   {"off", false},   {"yes", true}, {"no", false},
          {"true", true}, {"false", false}, {"y", true},   {"n", false}};
}

// Accepts sizes as qemu-img does, such as "4096", "64k" and "1.5G", and also "256MiB". The units
// are powers of 1024.
uint64_t parse_size(std::string_view text);
uint64_t parse_number(std::string_view text, uint64_t min, uint64_t max);
// Like parse_size(), but the size must be a power of two from `min` to `max`.
uint64_t parse_power_of_two(std::string_view text, uint64_t min, uint64_t max);

using KeyValues = std::map<std::string, std::string>;

// Parses QEMU's "KEY=VALUE,..." lists. ",," stands for a comma, and a key alone for "on". A first
// item with no key is the value of `first_key`, if that is given. Of two equal keys, the last
// counts.
KeyValues parse_key_values(const std::string& list, const std::string& first_key = "");

// Splits `text` at any of the `separators`, and leaves out empty words.
std::vector<std::string_view> split(std::string_view text, std::string_view separators);

}  // namespace diskport
