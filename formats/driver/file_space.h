#pragma once

#include <atomic>

#include "formats/driver/journal.h"
#include "io/base/host_range.h"
#include "io/file/file.h"

namespace diskport {

// Grows an image's file by whole clusters, ahead of a busy writer. Writes then never extend the
// file, and a new cluster is known to hold zeros.
// REQUIRES: no two calls overlap, except those of has_grown().
class FileSpace {
 public:
  // The journal, which may be null, is kept informed of how much of the file is in use.
  FileSpace(File& file, uint64_t cluster_size, AllocationMode allocation_mode, Journal* journal);

  // Goes on from a writer that has used the file up to `used_end`, and has added the rest in
  // advance.
  void resume(HostOffset used_end);

  // Grows the file to hold these clusters if it has to. Returns whether they are known to read as
  // zeros, because growing added them and nobody has claimed them before.
  Task<bool> claim(HostRange clusters);
  // Whether claim() would return true for clusters that start here.
  bool is_untouched(HostOffset offset) const {
    return file_.is_resizable() && offset.value() >= used_end_;
  }
  // Grows the file as claim() does, but claims nothing.
  Task<> grow_to(HostOffset offset);
  // Cuts off the space that was added in advance and never claimed.
  Task<> truncate_unused();
  bool has_grown() const { return has_grown_; }

 private:
  void set_used_end(uint64_t end);

  File& file_;
  const uint64_t cluster_size_;
  const AllocationMode allocation_mode_;
  Journal* const journal_;
  uint64_t used_end_ = 0;   // Nothing from here on has been in use.
  uint64_t clean_end_ = 0;  // The value of used_end_ at opening, or at the last truncation.
  std::atomic<bool> has_grown_ = false;
};

}  // namespace diskport
