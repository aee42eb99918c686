#include "server/setting_values.h"

#include <algorithm>
#include <cctype>
#include <charconv>

#include "formats/registry.h"
#include "server/nbd/protocol.h"

namespace diskport {
namespace {

// The power of two that a suffix stands for, or -1.
int shift_of(std::string suffix) {
  std::ranges::transform(suffix, suffix.begin(), [](unsigned char c) { return std::toupper(c); });
  if (suffix.empty() || suffix == "B") return 0;
  const size_t index = std::string_view("KMGTPE").find(suffix[0]);
  const std::string rest = suffix.substr(1);
  if (index == std::string_view::npos || (!rest.empty() && rest != "B" && rest != "IB")) return -1;
  return 10 * static_cast<int>(index + 1);
}

}  // namespace

Choices<Aio> aio_choices() { return {{"io_uring", Aio::kIoUring}, {"threads", Aio::kThreads}}; }

Choices<CacheMode> cache_choices() {
  return {{"writeback", CacheMode::kWriteback},
          {"writethrough", CacheMode::kWritethrough},
          {"none", CacheMode::kNone},
          {"directsync", CacheMode::kDirectSync},
          {"unsafe", CacheMode::kUnsafe}};
}

Choices<bool> discard_choices() {
  return {{"unmap", true}, {"on", true}, {"ignore", false}, {"off", false}};
}

Choices<DetectZeroes> detect_zeroes_choices() {
  return {{"off", DetectZeroes::kOff}, {"on", DetectZeroes::kOn}, {"unmap", DetectZeroes::kUnmap}};
}

Choices<std::string> format_choices() {
  Choices<std::string> choices;
  for (const std::string_view name : format_names()) choices.emplace_back(name, name);
  return choices;
}

uint64_t parse_size(std::string_view text) {
  const char* const end = text.data() + text.size();
  uint64_t whole = 0;
  auto [next, error] = std::from_chars(text.data(), end, whole);
  double fraction = 0;
  if (error == std::errc() && next != end && *next == '.') {
    next = std::from_chars(next, end, fraction, std::chars_format::fixed).ptr;
  }
  if (next != end && *next == ' ') ++next;
  const int shift = shift_of(std::string(next, end));
  if (error == std::errc::invalid_argument || shift < 0 || (shift == 0 && fraction != 0)) {
    fail(EINVAL, "\"{}\" is not a size; write it like 4096, 64k, 256M or 1.5G", text);
  }
  if (error != std::errc() || whole > (uint64_t{INT64_MAX} >> shift)) {
    fail(ERANGE, "the size {} is too large; it must be under 8 EiB", text);
  }
  return (whole << shift) +
         static_cast<uint64_t>(fraction * static_cast<double>(uint64_t{1} << shift));
}

uint64_t parse_number(std::string_view text, uint64_t min, uint64_t max) {
  uint64_t value = 0;
  const char* const end = text.data() + text.size();
  const auto [next, error] = std::from_chars(text.data(), end, value);
  if (error != std::errc() || next != end || value < min || value > max) {
    fail(EINVAL, "\"{}\" is not a whole number from {} to {}", text, min, max);
  }
  return value;
}

uint64_t parse_cache_size(std::string_view text) {
  const uint64_t size = parse_size(text);
  if (size < 64 * kKiB) fail(EINVAL, "a cache of {} bytes is too small; give 64k or more", size);
  return size;
}

std::string parse_protocol_string(std::string_view text) {
  if (text.size() > nbd::kMaxStringSize) fail(EINVAL, "the text is longer than 4,096 bytes");
  return std::string(text);
}

std::filesystem::path parse_folder(const std::filesystem::path& path) {
  const FileLocation folder(path);
  if (!S_ISDIR(folder.status().st_mode)) fail(ENOTDIR, "{}: not a folder", path.native());
  return folder.real_path();
}

}  // namespace diskport
