#include "io/base/proc_table.h"

#include <fmt/format.h>
#include <sys/stat.h>
#include <algorithm>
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

std::vector<std::string> entries_of(const std::filesystem::path& directory) {
  std::vector<std::string> names;
  std::error_code error;
  for (std::filesystem::directory_iterator next(directory, error); !error && next != end(next);
       next.increment(error))
    names.push_back(next->path().filename());
  return names;
}

// Examining a descriptor can hang on its storage, so only those are examined that have a lock on
// the same inode number.
bool has_lock_on(const std::filesystem::path& process, const struct stat& file) {
  const std::string inode = ":" + std::to_string(file.st_ino) + " ";
  return std::ranges::any_of(entries_of(process / "fdinfo"), [&](const std::string& number) {
    std::string facts;
    std::getline(std::ifstream(process / "fdinfo" / number), facts, '\0');
    struct stat status{};
    return facts.find(inode, facts.find("\nlock:")) != std::string::npos &&
           stat((process / "fd" / number).c_str(), &status) == 0 && status.st_dev == file.st_dev;
  });
}

}  // namespace

std::vector<std::string> lock_holders_of(int fd) {
  struct stat file{};
  fstat(fd, &file);
  std::vector<std::string> holders;
  for (const std::string& pid : entries_of("/proc")) {
    const std::filesystem::path process = "/proc/" + pid;
    if (pid.find_first_not_of("0123456789") != std::string::npos || !has_lock_on(process, file))
      continue;
    std::string name;
    std::getline(std::ifstream(process / "comm"), name);
    holders.push_back(fmt::format("{} (process {})", name, pid));
  }
  return holders;
}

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
