#include "formats/qed/tables.h"

namespace diskport::qed {

bool Tables::is_valid_l1_entry(uint64_t l1_entry) {
  if (header.is_valid_target(l1_entry, header.table_bytes(), file->size())) return true;
  guard.note_loss(fmt::format("an L1 entry points to {}, where no table can be", l1_entry));
  return false;
}

TableCache::Lookup Tables::l2_entries(uint64_t l1_entry, GuestOffset offset) {
  if (!is_valid_l1_entry(l1_entry)) guard.require_intact();
  return cache.at(l2_position(l1_entry, offset));
}

Extent Tables::decode(uint64_t l2_entry) {
  const uint64_t cluster = header.cluster_size;
  if (l2_entry == kUnallocated) return Extent::of(Extent::kUnallocated, cluster);
  if (l2_entry == kZeroCluster) return Extent::of(Extent::kZero, cluster);
  if (!header.is_valid_target(l2_entry, cluster, INT64_MAX)) {
    guard.note_loss(fmt::format("an L2 entry points to {}, where no cluster can be", l2_entry));
    return Extent::of(Extent::kLost, cluster);
  }
  if (!fits(l2_entry, cluster, file->size())) return Extent::of(Extent::kLost, cluster);
  return Extent::data(*file, HostOffset(l2_entry), cluster);
}

Task<Extent> Tables::map(GuestOffset offset, uint64_t length) {
  const TableCache::Slice l1 = co_await cache.at(l1_position(offset));
  const uint64_t table = l1.word(0);
  if (table == kUnallocated || !is_valid_l1_entry(table)) {
    const uint64_t span = header.l2_span();
    co_return Extent::of(table == kUnallocated ? Extent::kUnallocated : Extent::kLost,
                         std::min(length, span - offset.within(span)));
  }
  const TableCache::Slice l2 =
      co_await cache.at(l2_position(table, offset), TableCache::use_for(length));
  const uint64_t skip = offset.within(header.cluster_size);
  Extent extent = decode(l2.word(0));
  for (size_t next = 1; extent.length < skip + length && next < l2.words(); ++next) {
    if (!extent.absorb(decode(l2.word(next)))) break;
  }
  co_return guard.checked(extent.subrange(skip, length), *file);
}

}  // namespace diskport::qed
