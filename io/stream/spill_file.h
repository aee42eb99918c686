#pragma once

#include <set>
#include "io/async/async_mutex.h"
#include "io/file/file.h"

namespace diskport {

// A temporary file for those decoded blocks of a stream that the cache cannot hold, so that they
// need not be decoded again. It is made when it is first needed. All of them together take at most
// a quarter of the free space of the scratch directory. Thread-safe.
class SpillFile {
 public:
  SpillFile() = default;
  SpillFile(const SpillFile&) = delete;
  SpillFile& operator=(const SpillFile&) = delete;
  ~SpillFile();

  // Whether store() has not failed yet.
  bool has_room() const { return has_room_; }
  bool has_block(uint64_t start) const;
  // Returns false if there is no room. `start` is the block's place among `total` decoded bytes.
  Task<bool> store(uint64_t start, ConstBytes block, uint64_t total);
  // REQUIRES: the range is within a block that it has.
  Task<> read(uint64_t position, Bytes into) const {
    return file_->read(HostOffset(position), into);
  }

 private:
  Task<> write(uint64_t start, ConstBytes block, uint64_t total);

  std::atomic<bool> has_room_ = true;
  AsyncMutex writing_;  // Guards the next two, but file_ does not change once it has a block.
  std::shared_ptr<File> file_;
  uint64_t size_ = 0;
  mutable std::mutex mutex_;  // Guards starts_.
  std::set<uint64_t> starts_;
};

}  // namespace diskport
