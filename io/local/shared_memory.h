#pragma once

#include <span>
#include <vector>

#include "io/base/unique_fd.h"

namespace diskport {

// Memory that lasts for as long as any process has its descriptor. It is not thread-safe.
class SharedMemory {
 public:
  using Words = std::span<uint64_t>;

  // Makes new memory, which is empty.
  SharedMemory();
  // Takes over memory that another object has made.
  explicit SharedMemory(UniqueFd fd) : fd_(std::move(fd)) {}
  SharedMemory(const SharedMemory&) = delete;
  SharedMemory& operator=(const SharedMemory&) = delete;
  ~SharedMemory();

  int fd() const { return fd_.get(); }

  // The results of the next two are valid for as long as this object exists.

  // Adds zeros at the end, and returns them. They take no memory until they are used.
  // REQUIRES: `bytes` is a multiple of the system's page size.
  Words grow(uint64_t bytes);
  Words map_all();

  // Gives the memory of a result of grow() back to the system. Each word stays, or becomes zero.
  static void discard(Words words);

 private:
  uint64_t size() const;
  Words map(uint64_t offset, uint64_t bytes);

  const UniqueFd fd_;
  std::vector<Words> mappings_;
};

}  // namespace diskport
