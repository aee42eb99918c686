#include "io/base/proc_table.h"

#include <charconv>
#include <csignal>
#include <cstdint>
#include <fstream>
#include <iterator>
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

bool is_dying(pid_t process) {
  // proc(5) numbers the fields of "stat", and Linux's sched.h has PF_EXITING and PF_SIGNALED.
  constexpr size_t kFieldsUpToName = 2;
  constexpr size_t kFlagsField = 9;
  constexpr size_t kPendingSignalsField = 31;
  constexpr uint64_t kExitingOrSignalled = 0x4 | 0x400;
  std::string line;
  std::getline(std::ifstream("/proc/" + std::to_string(process) + "/stat"), line, '\0');
  // The name can contain any character.
  std::istringstream rest(line.substr(line.rfind(')') + 1));
  const std::vector<std::string> fields{std::istream_iterator<std::string>(rest), {}};
  if (kFieldsUpToName + fields.size() < kPendingSignalsField) return false;
  const auto field = [&](size_t number) {
    return std::stoull(fields[number - kFieldsUpToName - 1]);
  };
  return (field(kFlagsField) & kExitingOrSignalled) != 0 ||
         ((field(kPendingSignalsField) >> (SIGKILL - 1)) & 1) != 0;
}

}  // namespace diskport
