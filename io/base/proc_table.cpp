#include "io/base/proc_table.h"

#include <charconv>
#include <cstdint>
#include <fstream>
#include <sstream>

namespace diskport {
namespace {

// /proc writes a space in a path as \040.
std::string without_octal_escapes(std::string_view text) {
  constexpr size_t kEscapeSize = 4;
  std::string plain;
  while (!text.empty()) {
    auto byte = static_cast<uint8_t>(text.front());
    const bool is_escape = byte == '\\' && text.size() >= kEscapeSize;
    if (is_escape) std::from_chars(text.data() + 1, text.data() + kEscapeSize, byte, 8);
    plain += static_cast<char>(byte);
    text.remove_prefix(is_escape ? kEscapeSize : 1);
  }
  return plain;
}

}  // namespace

std::vector<std::vector<std::string>> rows_of(const std::filesystem::path& table) {
  std::vector<std::vector<std::string>> rows;
  std::ifstream file(table);
  for (std::string line; std::getline(file, line);) {
    std::istringstream words(line);
    std::vector<std::string>& row = rows.emplace_back();
    for (std::string word; words >> word;) row.push_back(without_octal_escapes(word));
  }
  return rows;
}

}  // namespace diskport
