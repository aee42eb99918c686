#pragma once

#include <map>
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

  // Where a block is. The place is not reused while this is held.
  using Place = std::shared_ptr<const HostRange>;

  // Whether store() has not failed yet.
  bool has_room() const { return has_room_; }
  // Blocks are named by their start. Returns null if it does not have that one.
  Place find(uint64_t start) const;
  // Returns false if there is no room.
  Task<bool> store(uint64_t start, ConstBytes block);
  // Lets another block have its place.
  void forget(uint64_t start);
  Task<> read(const Place& place, uint64_t skip, Bytes into) const {
    return file_->read(place->offset + skip, into);
  }

 private:
  Place take_spare(uint64_t size);
  Task<Place> write(ConstBytes block);

  std::atomic<bool> has_room_ = true;
  AsyncMutex writing_;  // Guards the next two, but file_ does not change once it has a block.
  std::shared_ptr<File> file_;
  uint64_t size_ = 0;         // what it has added to the total of all
  mutable std::mutex mutex_;  // Guards the fields below.
  std::map<uint64_t, Place> places_;
  std::vector<Place> spare_;
};

}  // namespace diskport
