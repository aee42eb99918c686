#include "io/local/page_cached_file.h"

#include "io/base/error.h"

namespace diskport {

Task<bool> PageCachedFile::clear_whole_units(Clearing how, HostOffset offset, uint64_t length) {
  const HostOffset first = offset.aligned_up(clearing_unit());
  const HostOffset last = (offset + length).aligned_down(clearing_unit());
  if (first >= last || is_unsupported_[static_cast<size_t>(how)]) co_return false;
  if (needs_write_back(how)) co_await write_back(first, last - first);
  const bool cleared = co_await clear(how, first, last - first);
  if (!cleared) mark_unsupported(how);
  co_return cleared;
}

Task<bool> PageCachedFile::try_zero(HostOffset offset, uint64_t length,
                                    AllocationMode allocation_mode) {
  const Clearing how =
      allocation_mode == AllocationMode::kSparse ? Clearing::kPunchHole : Clearing::kZeroRange;
  const bool cleared = co_await clear_whole_units(how, offset, length);
  if (cleared) co_await write_zeros_at_edges(offset, length, clearing_unit());
  co_return cleared;
}

Task<> PageCachedFile::discard(HostOffset offset, uint64_t length) {
  try {
    co_await clear_whole_units(Clearing::kDiscard, offset, length);
  } catch (const Error& error) {
    // Splitting an extent can take a block that a full file system does not have.
    if (!is_out_of_space(error)) throw;
  }
}

}  // namespace diskport
