#pragma once

#include "formats/image/open_options.h"

namespace diskport {

// A chain is never made longer than this. The next backup is then a full one.
inline constexpr size_t kMaxBackupChain = 500;

struct BackupRequest {
  std::vector<StorageName> images;
  std::filesystem::path directory;
  OpenOptions open;
  std::map<std::string, std::string> format_options;
  bool compresses = false;
  bool always_compares = false;  // No bitmap is trusted.
  size_t keep = SIZE_MAX;
  uint64_t rate = 0;  // See Copying.
};

struct BackupResult {
  enum class Method : uint8_t {
    kFull,
    kBitmap,      // A bitmap has told what to read.
    kComparison,  // All of the disk's data has been read, and compared with the backup before.
  };

  std::string image;
  std::string path;
  std::string previous;  // The name of its backing file, or empty.
  Method method = Method::kFull;
  uint64_t size = 0;
  uint64_t bytes_read = 0;
  uint64_t bytes_stored = 0;
  std::vector<std::string> dropped;  // The names of the backups that are no longer kept.
  std::string merge_failure;         // Why more than those asked for are kept, or empty.
};

// Backs each image up into a subdirectory of its name. No backup appears until all are complete and
// durable. May block.
// REQUIRES: `request.open.servers` is set.
Task<std::vector<BackupResult>> back_up(BackupRequest request);

}  // namespace diskport
