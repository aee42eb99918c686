#include "io/base/text.h"

#include "io/base/assert.h"
#include "io/base/error.h"

#include <fmt/core.h>

#include <array>
#include <boost/locale/utf.hpp>
#include <charconv>

namespace diskport {
namespace {

namespace utf = boost::locale::utf;

bool is_control(utf::code_point point) {
  const auto between = [point](uint32_t low, uint32_t high) {
    return point >= low && point <= high;
  };
  // These are the C0 controls, DEL and the C1 controls, the line separators and direction
  // overrides, and the direction isolates.
  return point < 0x20 || between(0x7f, 0x9f) || between(0x2028, 0x202e) || between(0x2066, 0x2069);
}

std::string escaped(std::string_view text, bool escape_controls) {
  std::string result;
  while (!text.empty()) {
    const char* next = text.data();
    const utf::code_point point = utf::utf_traits<char>::decode(next, next + text.size());
    const bool stray = point == utf::illegal || point == utf::incomplete;
    const auto character = text.substr(0, stray ? 1 : static_cast<size_t>(next - text.data()));
    if (stray || (escape_controls && is_control(point))) {
      for (const char byte : character) {
        result += fmt::format("\\x{:02x}", static_cast<uint8_t>(byte));
      }
    } else {
      result += character;
    }
    text.remove_prefix(character.size());
  }
  return result;
}

}  // namespace

std::string printable(std::string_view text) { return escaped(text, true); }

std::string valid_utf8(std::string_view text) { return escaped(text, false); }

std::string with_stray_bytes(std::string_view text) {
  constexpr size_t kEscapeSize = 4;
  std::string result;
  while (!text.empty()) {
    uint8_t byte = 0;
    const bool is_escape =
        text.size() >= kEscapeSize && text.starts_with("\\x") &&
        std::from_chars(text.data() + 2, text.data() + kEscapeSize, byte, 16).ec == std::errc() &&
        byte >= 0x80;
    result += is_escape ? static_cast<char>(byte) : text.front();
    text.remove_prefix(is_escape ? kEscapeSize : 1);
  }
  return result;
}

std::string percent_encoded(std::string_view text) {
  constexpr std::string_view kKept =
      "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-._~/";
  std::string result;
  for (const char byte : text) {
    if (kKept.find(byte) != std::string_view::npos) {
      result += byte;
    } else {
      result += fmt::format("%{:02X}", static_cast<uint8_t>(byte));
    }
  }
  return result;
}

std::string percent_decoded(std::string_view text) {
  std::string result;
  for (size_t at = 0; at < text.size(); ++at) {
    const std::string_view digits = text.substr(at + 1, 2);
    uint8_t byte = 0;
    const bool is_escape =
        text[at] == '%' && digits.size() == 2 &&
        std::from_chars(digits.begin(), digits.end(), byte, 16).ptr == digits.end();
    result += is_escape ? static_cast<char>(byte) : text[at];
    if (is_escape) at += digits.size();
  }
  return result;
}

std::string safe_to_quote(std::string_view text) {
  if (const size_t scheme = text.find("rbd:"); scheme != std::string_view::npos)
    text = text.substr(0, text.find(':', scheme + std::string_view("rbd:").size()));
  const size_t slashes = text.find("://");
  if (slashes == std::string_view::npos) return std::string(text);
  const std::string start(text.substr(0, text.find_first_not_of(":/", slashes)));
  text.remove_prefix(start.size());
  const size_t query = std::min(text.find('?'), text.size());
  const size_t host = text.rfind('@') + 1;
  return start + std::string(host <= query ? text.substr(host, query - host) : "...");
}

std::string lower_case(std::string_view text) {
  std::string result(text);
  for (char& letter : result) {
    if (letter >= 'A' && letter <= 'Z') letter += 'a' - 'A';
  }
  return result;
}

std::string_view trimmed(std::string_view text) {
  constexpr std::string_view kWhiteSpace = " \t\r\n";
  text.remove_prefix(std::min(text.size(), text.find_first_not_of(kWhiteSpace)));
  return text.substr(0, text.find_last_not_of(kWhiteSpace) + 1);
}

std::string file_name_for(std::string_view name) {
  std::string result;
  for (const char character : name) {
    const auto byte = static_cast<uint8_t>(character);
    const bool is_kept = byte >= ' ' && byte != 0x7f && byte != '/' && byte != '%' &&
                         (byte != '.' || !result.empty());
    result += is_kept ? std::string(1, character) : fmt::format("%{:02X}", byte);
  }
  return result;
}

std::string shell_word(std::string_view text) {
  constexpr std::string_view kPlain =
      "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-._/:@%";
  if (!text.empty() && text.find_first_not_of(kPlain) == std::string_view::npos)
    return std::string(text);
  std::string word = "'";
  for (const char character : printable(text))
    word += character == '\'' ? "'\\''" : std::string(1, character);
  return word + "'";
}

std::string hex_of(ConstBytes bytes) {
  std::string text;
  for (const uint8_t byte : bytes) text += fmt::format("{:02x}", byte);
  return text;
}

std::string uuid_text(ConstBytes uuid) {
  DISKPORT_ASSERT(uuid.size() == 16);
  const auto group = [uuid](size_t start, size_t length) {
    return hex_of(uuid.subspan(start, length));
  };
  return fmt::format("{}-{}-{}-{}-{}", group(0, 4), group(4, 2), group(6, 2), group(8, 2),
                     group(10, 6));
}

std::string human_size(uint64_t bytes) {
  constexpr std::array kUnits{"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  auto value = static_cast<double>(bytes);
  size_t unit = 0;
  for (; value >= 1024; ++unit) value /= 1024;
  return fmt::format("{:.4g} {}", value, kUnits.at(unit));
}

std::string size_text(uint64_t bytes) {
  return bytes < kKiB ? fmt::format("{} bytes", bytes)
                      : fmt::format("{} ({} bytes)", human_size(bytes), bytes);
}

std::string_view plain_text(std::string_view content, const std::string& file_name) {
  if (content.find('\0') != std::string_view::npos) {
    fail(EINVAL, "{}: it is UTF-16 or not text at all; save it as UTF-8", file_name);
  }
  return content.substr(content.starts_with(kByteOrderMark) ? kByteOrderMark.size() : 0);
}

}  // namespace diskport
