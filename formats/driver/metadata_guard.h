#pragma once

#include <atomic>
#include <mutex>
#include <string>
#include <vector>

#include "formats/driver/check_result.h"
#include "io/base/host_range.h"

namespace diskport {

// Keeps a damaged image from getting worse. It knows where the header and the tables lie, and once
// anything is found amiss it refuses all further changes. Thread-safe.
class MetadataGuard {
 public:
  MetadataGuard(std::string file_name, bool salvages)
      : file_name_(std::move(file_name)), salvages_(salvages) {}

  // Records damage, and fails the request with EIO.
  [[noreturn]] void trip(std::string_view cause);
  // For damage met while mapping. It fails the request, but only the next change trips, so a read
  // never marks an image corrupt. One that salvages is warned, once, and goes on without the bytes.
  void note_loss(std::string_view cause);
  bool salvages() const { return salvages_; }
  bool has_tripped() const { return tripped_; }
  // Fails if damage has been found or suspected.
  void require_intact();

  // Takes all metadata of a newly opened image, and what was found while gathering it. If that is
  // any corruption, reads go on and the first change trips.
  void protect_all(std::vector<HostRange> metadata, const CheckResult& result);
  void protect(HostRange metadata);
  void unprotect(HostRange metadata);
  // Trips if the range overlaps metadata.
  void require_no_metadata(HostRange range);

 private:
  [[noreturn]] void fail_for(std::string_view cause) const;

  const std::string file_name_;
  const bool salvages_;
  std::atomic<bool> tripped_ = false;
  std::atomic<bool> has_met_damage_ = false;
  std::string suspicion_;  // set before the image is shared

  std::mutex mutex_;
  std::vector<HostRange> metadata_;  // sorted; disjoint unless there is a suspicion
};

}  // namespace diskport
