#include "io/local/shared_memory.h"

#include <sys/mman.h>
#include <sys/stat.h>

#include "io/base/error.h"

namespace diskport {

SharedMemory::SharedMemory() : fd_(memfd_create("diskport", MFD_CLOEXEC)) {
  if (!fd_) fail_system(errno, "cannot create shared memory");
}

SharedMemory::~SharedMemory() {
  for (const Words mapping : mappings_) munmap(mapping.data(), mapping.size_bytes());
}

uint64_t SharedMemory::size() const {
  struct stat status{};
  if (fstat(fd(), &status) != 0) fail_system(errno, "cannot examine shared memory");
  return static_cast<uint64_t>(status.st_size);
}

SharedMemory::Words SharedMemory::map(uint64_t offset, uint64_t bytes) {
  Words& mapping = mappings_.emplace_back();
  void* start =
      mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, fd(), static_cast<off_t>(offset));
  if (start == MAP_FAILED) {
    mappings_.pop_back();
    fail_system(errno, "cannot map shared memory");
  }
  return mapping = {static_cast<uint64_t*>(start), bytes / sizeof(uint64_t)};
}

SharedMemory::Words SharedMemory::grow(uint64_t bytes) {
  const uint64_t end = size();
  if (ftruncate(fd(), static_cast<off_t>(end + bytes)) != 0)
    fail_system(errno, "cannot enlarge shared memory");
  return map(end, bytes);
}

SharedMemory::Words SharedMemory::map_all() { return map(0, size()); }

void SharedMemory::discard(Words words) { madvise(words.data(), words.size_bytes(), MADV_REMOVE); }

}  // namespace diskport
