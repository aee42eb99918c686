#pragma once

#include <nlohmann/json.hpp>

#include "io/base/text.h"

namespace diskport::pbs {

// Unlike Json, this keeps the members of an object sorted, as a signature needs them.
using SortedJson = nlohmann::json;

// Throws SortedJson::exception for malformed text. Whatever is nested too deeply to be copied or
// printed safely is left out.
inline SortedJson parse_json(std::string_view text) {
  constexpr int kMaxDepth = 32;
  return SortedJson::parse(text, [](int depth, SortedJson::parse_event_t /*event*/,
                                    SortedJson& /*parsed*/) { return depth <= kMaxDepth; });
}

// Returns "" for a member that is missing or is no string.
inline std::string text_member(const SortedJson& object, const char* key) {
  const auto found = object.find(key);
  return found != object.end() && found->is_string() ? found->get<std::string>() : "";
}

// Throws SortedJson::exception unless the member is a whole number that is not negative. A plain
// conversion would also take a fraction, and is undefined for a huge one.
inline uint64_t count_member(const SortedJson& object, const char* key) {
  return object.at(key).get_ref<const SortedJson::number_unsigned_t&>();
}

// Returns only the digits of a member that holds a fingerprint.
inline std::string fingerprint_member(const SortedJson& object, const char* key) {
  std::string digits = lower_case(text_member(object, key));
  std::erase(digits, ':');
  return digits;
}

}  // namespace diskport::pbs
