#include "formats/zeroing.h"

namespace diskport {
namespace {

// The part of a range that mark_zeros() has declined and must be dealt with some other way.
uint64_t declined_length(const ImageWriter& writer, GuestOffset offset, uint64_t extent_length) {
  const uint64_t unit = writer.zero_unit();
  if (unit == 0 || offset.within(unit) == 0) return extent_length;
  return std::min(extent_length, unit - offset.within(unit));
}

// Makes the range read as zeros as far as metadata can, and calls `otherwise` for the extents left.
template <typename Fallback>
Task<> unmap(const Chain& chain, GuestOffset offset, uint64_t length, const Fallback& otherwise) {
  ImageWriter& writer = *chain.top().writer();
  const bool may_skip = !chain.top().traits().maps_every_cluster;
  for (const GuestOffset end = offset + length; offset < end;) {
    Extent extent = co_await chain.top().map(offset, end - offset);
    bool nothing_to_do = may_skip && extent.kind == Extent::kZero && !extent.has_storage;
    if (may_skip && extent.kind == Extent::kBelow) {
      nothing_to_do = co_await chain.reads_as_zeros(offset, extent.length);
    }
    uint64_t step = extent.length;
    if (!nothing_to_do) step = co_await writer.mark_zeros(offset, end - offset, Provision::kSparse);
    if (step == 0) {
      step = extent.length = declined_length(writer, offset, extent.length);
      if (extent.kind != Extent::kZero || !may_skip) co_await otherwise(offset, extent);
    }
    offset += step;
  }
}

Task<> store_allocated_zeros(const Chain& chain, GuestOffset offset, Content zeros) {
  co_await store(chain, offset, zeros);
  // Where the format can say so, mark the zeros too: reading them then takes no I/O.
  ImageWriter& writer = *chain.top().writer();
  const GuestOffset end = offset + zeros.length;
  if (writer.zero_unit() == 0) co_return;
  for (offset = offset.aligned_up(writer.zero_unit()); offset < end;) {
    const uint64_t marked = co_await writer.mark_zeros(offset, end - offset, Provision::kAllocated);
    if (marked == 0) break;
    offset += marked;
  }
}

Task<> punch_if_overwritable(const Chain& chain, Extent extent) {
  if (!extent.is_overwritable() || !extent.is_plain_data()) co_return;
  chain.top().writer()->check_overwrite(extent);
  co_await extent.file->discard(extent.host, extent.length);
}

Task<bool> is_zero_or_overwritable(const Chain& chain, GuestOffset offset, uint64_t length) {
  if (length == 0) co_return true;
  const Extent extent = co_await chain.top().map(offset, length);
  if (extent.is_overwritable() && extent.is_plain_data() && extent.length == length) co_return true;
  co_return co_await chain.reads_as_zeros(offset, length);
}

// A compressed cluster can be given up only as a whole.
Task<uint64_t> zero_unit_at(Image& image, GuestOffset offset) {
  const Extent extent = co_await image.map(offset, 1);
  const ImageWriter& writer = *image.writer();
  co_return extent.kind == Extent::kEncoded ? writer.cluster_size() : writer.zero_unit();
}

}  // namespace

Task<> store_zeros(const Chain& chain, GuestOffset offset, Content zeros) {
  if (zeros.provision == Provision::kAllocated) {
    co_await store_allocated_zeros(chain, offset, zeros);
    co_return;
  }
  const auto write_out = [&](GuestOffset at, const Extent& extent) {
    return store(chain, at, zeros.first(extent.length));
  };
  co_await unmap(chain, offset, zeros.length, write_out);
}

Task<> discard(const Chain& chain, GuestOffset offset, uint64_t length) {
  const auto punch = [&](GuestOffset /*at*/, const Extent& extent) {
    return punch_if_overwritable(chain, extent);
  };
  co_await unmap(chain, offset, length, punch);
}

Task<bool> can_zero_fast(const Chain& chain, GuestOffset offset, uint64_t length,
                         Provision provision) {
  if (provision == Provision::kAllocated && chain.top().traits().is_encrypted) co_return false;
  if (chain.top().writer()->zero_unit() == 0)
    co_return co_await is_zero_or_overwritable(chain, offset, length);
  const GuestOffset end = offset + length;
  const uint64_t head_unit = co_await zero_unit_at(chain.top(), offset);
  const uint64_t tail_unit = co_await zero_unit_at(chain.top(), offset + (length - 1));
  const GuestOffset head_end = std::min(offset.aligned_up(head_unit), end);
  const GuestOffset tail =
      end.value() == chain.size() ? end : std::max(end.aligned_down(tail_unit), head_end);
  const bool has_fast_head = co_await is_zero_or_overwritable(chain, offset, head_end - offset);
  if (!has_fast_head) co_return false;
  co_return co_await is_zero_or_overwritable(chain, tail, end - tail);
}

}  // namespace diskport
