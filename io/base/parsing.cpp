#include "io/base/parsing.h"

#include <algorithm>
#include <bit>
#include <cctype>
#include <charconv>

namespace diskport {
namespace {

// Returns the exponent that a suffix stands for, such as 20 for "M", or -1 if it is unknown.
int shift_of(std::string suffix) {
  std::ranges::transform(suffix, suffix.begin(), [](unsigned char c) { return std::toupper(c); });
  if (suffix.empty() || suffix == "B") return 0;
  const size_t index = std::string_view("KMGTPE").find(suffix[0]);
  const std::string rest = suffix.substr(1);
  if (index == std::string_view::npos || (!rest.empty() && rest != "B" && rest != "IB")) return -1;
  return 10 * static_cast<int>(index + 1);
}

// Reads the whole number at the start of `text`. As in QEMU, spaces and a plus sign may come first,
// and "0x" makes it hexadecimal. A leading zero does not make it octal.
std::from_chars_result read_integer(std::string_view text, uint64_t& value) {
  text.remove_prefix(std::min(text.find_first_not_of(" \t"), text.size()));
  if (text.starts_with('+')) text.remove_prefix(1);
  const bool is_hexadecimal = text.starts_with("0x") || text.starts_with("0X");
  if (is_hexadecimal) text.remove_prefix(2);
  return std::from_chars(std::to_address(text.begin()), std::to_address(text.end()), value,
                         is_hexadecimal ? 16 : 10);
}

}  // namespace

uint64_t parse_size(std::string_view text) {
  const char* const end = text.data() + text.size();
  uint64_t whole = 0;
  auto [next, error] = read_integer(text, whole);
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
  const auto [next, error] = read_integer(text, value);
  if (error != std::errc() || next != end || value < min || value > max) {
    fail(EINVAL, "\"{}\" is not a whole number from {} to {}", text, min, max);
  }
  return value;
}

uint64_t parse_power_of_two(std::string_view text, uint64_t min, uint64_t max) {
  const uint64_t size = parse_size(text);
  if (!std::has_single_bit(size) || size < min || size > max) {
    fail(EINVAL, "\"{}\" is not a power of two from {} to {}", text, min, max);
  }
  return size;
}

KeyValues parse_key_values(const std::string& list, const std::string& first_key) {
  std::vector<std::string> items(1);
  for (size_t at = 0; at < list.size(); ++at) {
    if (list[at] == ',' && list[at + 1] != ',') {
      items.emplace_back();
    } else {
      items.back() += list[at];
      at += list[at] == ',' ? 1 : 0;
    }
  }
  if (!first_key.empty() && items.front().find('=') == std::string::npos)
    items.front().insert(0, first_key + "=");
  KeyValues values;
  for (const std::string& item : items) {
    const size_t equals = item.find('=');
    if (!item.empty())
      values[item.substr(0, equals)] = equals == std::string::npos ? "on" : item.substr(equals + 1);
  }
  return values;
}

std::vector<std::string_view> split(std::string_view text, std::string_view separators) {
  std::vector<std::string_view> words;
  while (!text.empty()) {
    const size_t length = std::min(text.find_first_of(separators), text.size());
    if (length != 0) words.push_back(text.substr(0, length));
    text.remove_prefix(std::min(length + 1, text.size()));
  }
  return words;
}

}  // namespace diskport
