#include "io/local/page_residency.h"

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <array>

namespace diskport {
namespace {

// Returns null if the mapping fails. Its pages are never touched, so it causes no I/O.
void* map_file(int fd, uint64_t offset, uint64_t length) {
  void* mapping = mmap(nullptr, length, PROT_READ, MAP_SHARED, fd, static_cast<off_t>(offset));
  return mapping == MAP_FAILED ? nullptr : mapping;
}

bool is_resident(uint8_t state) { return (state & 1) != 0; }

}  // namespace

PageResidency::~PageResidency() {
  if (page_past_the_end_ != nullptr) munmap(page_past_the_end_, 1);
}

// When mincore() may not answer, it reports every page as resident, even one that no file can have.
// This is tested each time, because the process can drop privileges and the file's owner can
// change.
bool PageResidency::is_hidden() {
  constexpr uint64_t kPastAnyFile = uint64_t{1} << 62;
  std::call_once(map_once_, [this] { page_past_the_end_ = map_file(fd_, kPastAnyFile, 1); });
  uint8_t state = 0;
  return page_past_the_end_ == nullptr || mincore(page_past_the_end_, 1, &state) != 0 ||
         is_resident(state);
}

PageResidency::Answer PageResidency::of(HostOffset offset, uint64_t length) {
  if (is_hidden()) return kHidden;
  const auto page_size = static_cast<uint64_t>(getpagesize());
  const uint64_t mapped_size = offset.within(page_size) + length;
  std::array<uint8_t, 512> states{};
  const uint64_t pages = divide_up(mapped_size, page_size);
  if (pages > states.size()) return kNotCached;
  void* mapping = map_file(fd_, offset.aligned_down(page_size).value(), mapped_size);
  if (mapping == nullptr) return kNotCached;
  const bool is_known = mincore(mapping, mapped_size, states.data()) == 0;
  munmap(mapping, mapped_size);
  return is_known && std::ranges::all_of(Bytes(states).first(pages), is_resident) ? kCached
                                                                                  : kNotCached;
}

}  // namespace diskport
