// Pipes that carry references to cached file pages on to a socket, without a copy.
#pragma once

#include <memory>
#include <vector>

#include "io/base/bytes.h"
#include "io/base/offset.h"
#include "io/base/unique_fd.h"

namespace diskport {

// A pipe's capacity is counted in pages, and each page that a range touches takes up a whole one.
class Pipe {
 public:
  // Returns null if the system does not grant a pipe of a useful size.
  static std::unique_ptr<Pipe> create();

  // Returns how many bytes of a file, starting at `offset`, still fit.
  uint64_t room_for(HostOffset offset) const;
  // Appends a range of a file. If that fails it returns false: the earlier content can still be
  // drained, but nothing more fits.
  // REQUIRES: `length` is at most room_for(offset).
  bool fill(int file, HostOffset offset, uint64_t length);
  // Moves up to `length` bytes to a non-blocking socket. Returns how many, or -errno.
  int64_t drain(int socket, uint64_t length);

  bool is_empty() const { return held_bytes_ == 0; }
  // Restores the full capacity of a drained pipe. Returns false if it still holds bytes.
  bool reset();

 private:
  UniqueFd read_end_;
  UniqueFd write_end_;
  uint64_t page_size_ = 0;
  uint64_t pages_ = 0;
  uint64_t free_pages_ = 0;
  uint64_t held_bytes_ = 0;
};

// Lends out a limited number of pipes, which cost two descriptors each. It is not thread-safe.
// REQUIRES: it outlives its leases.
class PipePool {
  struct Return {
    void operator()(Pipe* pipe) const { pool->take_back(std::unique_ptr<Pipe>(pipe)); }
    PipePool* pool;
  };

 public:
  using Lease = std::unique_ptr<Pipe, Return>;

  // Returns null if no pipe is available. The caller then has to copy the data.
  Lease borrow();
  // Closes the pipes that are not lent out.
  void trim() { spare_.clear(); }

 private:
  void take_back(std::unique_ptr<Pipe> pipe);

  std::vector<std::unique_ptr<Pipe>> spare_;
  size_t lent_ = 0;
};

}  // namespace diskport
