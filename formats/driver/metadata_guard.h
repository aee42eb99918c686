#pragma once

#include <atomic>
#include <mutex>
#include <string>
#include <vector>

#include "formats/block/layer.h"
#include "formats/driver/check_result.h"
#include "io/base/host_range.h"

namespace diskport {

// Keeps a damaged image from getting worse. It knows where the header and the tables are stored.
// Once damage is found it trips, which means that it refuses all further changes. Thread-safe.
class MetadataGuard {
 public:
  MetadataGuard(std::string file_name, bool salvages)
      : file_name_(std::move(file_name)), salvages_(salvages) {}

  // Records damage, and throws Damage.
  [[noreturn]] void trip(std::string_view cause);
  // Reports damage found while mapping, and fails the request. The guard trips only at the next
  // change, so a read never marks an image corrupt. When salvaging, this logs one warning and
  // returns, and the caller goes on without the bytes.
  void note_loss(std::string_view cause);
  bool salvages() const { return salvages_; }
  bool has_tripped() const { return tripped_; }
  bool has_found_damage() const {
    return tripped_ || has_met_damage_ || !corruption_at_open_.empty();
  }
  // Trips if any damage has been found, whether on opening or by a request.
  void require_intact();

  // Takes the ranges of all metadata of a newly opened image, and the result of the check that
  // found them. If the check found corruption, reads still work but the first change trips.
  // REQUIRES: no other task uses the image yet.
  void protect_all(std::vector<HostRange> metadata, const CheckResult& result);
  // Does the same for an image that is only read, and has all its data checked by checked().
  void keep_reads_off(std::vector<HostRange> metadata);
  // Returns the extent, or as much of its start as is not data that is stored on metadata. If it
  // starts with such data, that is a loss. Only an image with known corruption pays for the look.
  Extent checked(const Extent& extent, const File& file) {
    const bool needs_look = checks_reads_ && extent.kind == Extent::kData && extent.file == &file;
    return needs_look ? off_metadata(extent) : extent;
  }
  void protect(HostRange metadata);
  void unprotect(HostRange metadata);
  // Trips if the range overlaps metadata.
  void require_no_metadata(HostRange range);

 private:
  [[noreturn]] void fail_for(std::string_view cause) const;
  void set_metadata(std::vector<HostRange> metadata);
  Extent off_metadata(const Extent& extent);

  const std::string file_name_;
  const bool salvages_;
  std::atomic<bool> tripped_ = false;
  std::atomic<bool> has_met_damage_ = false;
  // These two are set before the image is shared, so they need no lock.
  std::string corruption_at_open_;
  bool checks_reads_ = false;

  std::mutex mutex_;
  // Guarded by mutex_. The ranges are sorted, and disjoint unless corruption_at_open_ is set.
  std::vector<HostRange> metadata_;
};

}  // namespace diskport
