// The spelling of values, shared by flags and the settings file. Parsers throw Error.
#pragma once

#include <string>
#include <vector>

#include "io/backend.h"
#include "io/error.h"
#include "io/file_location.h"
#include "server/exports/export.h"

namespace diskport {

template <typename T>
using Choices = std::vector<std::pair<std::string_view, T>>;

Choices<Aio> aio_choices();
Choices<CacheMode> cache_choices();
Choices<bool> discard_choices();
Choices<DetectZeroes> detect_zeroes_choices();
Choices<std::string> format_choices();

// "a|b|c".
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

// As qemu-img reads them: "4096", "64k", "1.5G"; also "256MiB". The units are powers of 1024.
uint64_t parse_size(std::string_view text);
uint64_t parse_number(std::string_view text, uint64_t min, uint64_t max);
uint64_t parse_cache_size(std::string_view text);
// For export names and descriptions, which the protocol limits.
std::string parse_protocol_string(std::string_view text);
// Yields the real path of a folder that exists.
std::filesystem::path parse_folder(const std::filesystem::path& path);

}  // namespace diskport
