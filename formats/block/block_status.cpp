#include "formats/block/block_status.h"

namespace diskport {
namespace {

// This bounds the work for one request. The caller asks again for the rest of the range.
constexpr size_t kMaxWalks = 256;

// Returns the status at `skip` bytes into an extent. Holes in the file can make it end earlier than
// the extent does.
Task<BlockStatus> status_within(const ChainExtent& mapped, uint64_t skip) {
  const Extent& extent = mapped.extent;
  BlockStatus status{.length = extent.length - skip, .depth = mapped.depth};
  if (mapped.reads_as_zeros()) {
    status.is_zero = true;
    status.is_hole = !extent.has_storage;
  } else if (extent.is_plain_data() && (mapped.layer->traits().holes_mean_unallocated ||
                                        extent.file->finds_holes_quickly())) {
    const FileExtent stored = co_await extent.file->extent_at(extent.host + skip, status.length);
    status.length = stored.length;
    status.is_zero = stored.is_hole;
    status.is_hole = stored.is_hole && mapped.layer->traits().holes_mean_unallocated;
  }
  co_return status;
}

bool is_alike(const BlockStatus& a, const BlockStatus& b) {
  return a.is_hole == b.is_hole && a.is_zero == b.is_zero && a.depth == b.depth;
}

}  // namespace

Task<uint64_t> append_block_status(const BackingChain& chain, GuestOffset offset, uint64_t length,
                                   size_t max_entries, std::vector<BlockStatus>& entries) {
  uint64_t described = 0;
  ChainExtents extents;
  for (size_t walks = 0; described < length && walks < kMaxWalks; ++walks) {
    co_await chain.walk(offset + described, length - described, extents);
    for (const ChainExtent& mapped : extents) {
      for (uint64_t skip = 0; skip < mapped.extent.length;) {
        const BlockStatus status = co_await status_within(mapped, skip);
        skip += status.length;
        if (!entries.empty() && is_alike(entries.back(), status)) {
          entries.back().length += status.length;
        } else if (entries.size() < max_entries) {
          entries.push_back(status);
        } else {
          co_return described;
        }
        described += status.length;
      }
    }
  }
  co_return described;
}

}  // namespace diskport
