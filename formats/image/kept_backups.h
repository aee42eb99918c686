// The names in a directory of backups. Later backups rest on earlier ones, so none may be changed.
#pragma once

#include <algorithm>
#include <filesystem>
#include <string_view>

#include <chrono>
#include <ctime>
#include "io/base/error.h"
#include "io/file/location.h"

namespace diskport {

inline constexpr std::string_view kBackupRecordName = "backup.json";
// A backup is named after its time. Here a 0 stands for any digit.
inline constexpr std::string_view kBackupNameShape = "0000-00-00T000000.000Z.qcow2";

inline bool is_backup_name(std::string_view name) {
  return std::ranges::equal(name, kBackupNameShape, [](char actual, char shape) {
    return shape == '0' ? actual >= '0' && actual <= '9' : actual == shape;
  });
}

using BackupTime = std::chrono::sys_time<std::chrono::milliseconds>;

// REQUIRES: is_backup_name(name).
inline BackupTime time_of_backup(const std::string& name) {
  tm fields{};
  const char* fraction = strptime(name.c_str(), "%Y-%m-%dT%H%M%S.", &fields);
  if (fraction == nullptr)
    fail(EINVAL, "{}: a backup is named after no valid time; rename it", name);
  return BackupTime(std::chrono::seconds(timegm(&fields)) +
                    std::chrono::milliseconds(std::stoi(fraction)));
}

// May block.
inline bool is_kept_backup(const Location& location) {
  const std::filesystem::path path = location.canonical_name();
  std::error_code ignored;
  return is_backup_name(path.filename().native()) &&
         std::filesystem::exists(path.parent_path() / kBackupRecordName, ignored);
}

}  // namespace diskport
