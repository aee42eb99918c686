// What all copies of a disk share.
#pragma once

#include <functional>
#include <optional>

#include "formats/driver/batch.h"
#include "formats/image/opened_image.h"
#include "io/async/task.h"
#include "io/file/location.h"
#include "io/file/progress.h"

namespace diskport {

inline constexpr uint64_t kBatchSize = 4 * kMiB;
// A copy asks for the status of this many extents at a time.
inline constexpr size_t kStatusEntries = 1024;

struct Copying {
  std::function<Task<std::optional<Batch>>()> next;
  std::function<uint64_t()> bytes_read;
  // Several calls may be in progress. The batch lasts until its task ends.
  std::function<Task<>(const Batch&)> write;
  Progress* progress = nullptr;
  // This is flushed along the way, so that no later flush has much to wait for.
  Disk* flushed = nullptr;
  uint64_t rate = 0;  // The most bytes to read or write in a second, or 0 for no limit.
};

// Reads batches until there are no more, and writes each while the next ones are read.
Task<> copy_batches(const Copying& copying);

// Returns the format that a new image's name asks for, or null if it has no such suffix.
const Driver* format_by_suffix(const std::string& target);

// Whether a copy has to be private, whatever the permissions of `image.locations` are.
bool has_private_sources(const OpenedImage& image);

// Notices a program that writes to a local file without taking its lock. A remote file is pinned.
class ChangeWatch {
 public:
  explicit ChangeWatch(const std::vector<LocationPtr>& locations);

  void require_unchanged() const;

 private:
  std::vector<std::pair<LocationPtr, FileStamp>> stamps_;
};

}  // namespace diskport
