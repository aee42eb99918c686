#pragma once

#include <atomic>

#include "io/base/host_range.h"
#include "io/file/file.h"

namespace diskport {

// Grows an image's file by whole clusters, ahead of a busy writer. Writes then never extend the
// file, and a new cluster is known to hold zeros. The owner lets one task at a time change it.
class FileSpace {
 public:
  FileSpace(File& file, uint64_t cluster_size, AllocationMode allocation_mode)
      : file_(file),
        cluster_size_(cluster_size),
        allocation_mode_(allocation_mode),
        used_end_(align_up(file.size(), cluster_size)),
        clean_end_(used_end_) {}

  // Makes the file hold these clusters. Returns whether they are still as growing left them.
  Task<bool> claim(HostRange clusters);
  // Gives back what was grown ahead and never claimed.
  Task<> truncate_unused();
  bool has_grown() const { return has_grown_; }

 private:
  File& file_;
  const uint64_t cluster_size_;
  const AllocationMode allocation_mode_;
  uint64_t used_end_;
  uint64_t clean_end_;
  std::atomic<bool> has_grown_ = false;
};

}  // namespace diskport
