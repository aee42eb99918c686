#include "io/local/page_residency.h"

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <array>

namespace diskport {
namespace {

constexpr uint64_t kMaxPagesAtOnce = 512;

uint64_t page_size() { return static_cast<uint64_t>(getpagesize()); }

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

// Returns how many bytes of the whole pages are cached, or nothing if that cannot be found out.
std::optional<uint64_t> PageResidency::count_cached(HostRange pages) const {
  if (pages.length > kMaxPagesAtOnce * page_size()) return std::nullopt;
  void* mapping = map_file(fd_, pages.offset.value(), pages.length);
  if (mapping == nullptr) return std::nullopt;
  std::array<uint8_t, kMaxPagesAtOnce> states{};
  const bool is_known = mincore(mapping, pages.length, states.data()) == 0;
  munmap(mapping, pages.length);
  if (!is_known) return std::nullopt;
  return std::ranges::count_if(states, is_resident) * page_size();
}

PageResidency::Answer PageResidency::of(HostOffset offset, uint64_t length) {
  if (is_hidden()) return kHidden;
  const HostRange pages = HostRange{offset, length}.rounded_out(page_size());
  return count_cached(pages) == pages.length ? kCached : kNotCached;
}

// If the answer is hidden, every page counts as cached.
bool PageResidency::has_none_of(HostOffset offset, uint64_t length) const {
  const HostRange pages = HostRange{offset, length}.rounded_out(page_size());
  const uint64_t step = kMaxPagesAtOnce * page_size();
  for (HostOffset from = pages.offset; from < pages.end(); from += step) {
    if (count_cached({from, std::min(step, pages.end() - from)}) != uint64_t{0}) return false;
  }
  return true;
}

}  // namespace diskport
