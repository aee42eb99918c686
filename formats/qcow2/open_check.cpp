#include "formats/qcow2/open_check.h"

#include "formats/qcow2/copied_flags.h"
#include "formats/qcow2/refcount_block.h"

namespace diskport::qcow2 {
namespace {

// L2 tables up to this total size are read at open. With 64 KiB clusters they map 256 GiB.
constexpr uint64_t kMaxQuickL2Bytes = 32 * kMiB;

// Records a corruption for the first cluster that has more references than its refcount says. A
// writer could give such a cluster away while it is in use.
Task<> find_low_refcounts(File& file, const Header& header, const std::vector<Be64>& table,
                          References& references) {
  const RefcountCodec codec(header);
  const uint64_t per_block = codec.entries_in(header.cluster_size());
  const ClusterTally& tally = references.tally();
  const Buffer block(header.cluster_size());
  for (uint64_t cluster = tally.next_used(0); cluster < tally.end();
       cluster = tally.next_used(cluster)) {
    const uint64_t number = cluster / per_block;
    zero_bytes(block.bytes());
    if (number < table.size() && table[number] != 0)
      co_await file.read(HostOffset(table[number]), block.bytes());
    const uint64_t base = number * per_block;
    const uint64_t stop = std::min(tally.end(), base + per_block);
    for (uint64_t tally_end = cluster; cluster < stop;) {
      if (cluster == tally_end) tally_end = tally.end_of_run(cluster, stop);
      const uint64_t references_each = tally.count(cluster);
      if (codec.get(block.bytes(), cluster - base) >= references_each) {
        cluster = references_each == 0
                      ? tally_end
                      : base + codec.end_of_run(block.bytes(), cluster - base, tally_end - base);
        continue;
      }
      references.result().corruption("the refcount of the cluster at offset {} is too low",
                                     cluster * header.cluster_size());
      co_return;
    }
  }
}

}  // namespace

Task<bool> may_be_truncated(File& file, const Header& header) {
  const RefcountCodec codec(header);
  const uint64_t per_block = codec.entries_in(header.cluster_size());
  const uint64_t cluster = divide_up(file.size(), header.cluster_size());
  const uint64_t position = cluster / per_block * sizeof(Be64);
  if (!header.is_valid_table(header.refcount_table(), file.size())) co_return true;
  if (position >= header.refcount_table().length) co_return false;
  Be64 entry{};
  co_await file.read(header.refcount_table().offset + position, writable_bytes_of(entry));
  if (entry == 0) co_return false;
  const HostRange place{HostOffset(entry), header.cluster_size()};
  if (!header.is_valid_table(place, file.size())) co_return true;
  const Buffer block(place.length);
  co_await file.read(place.offset, block.bytes());
  for (uint64_t index = cluster % per_block; index < per_block; ++index) {
    if (codec.get(block.bytes(), index) != 0) co_return true;
  }
  co_return false;
}

Task<std::vector<Be64>> check_at_open(File& file, const Header& header, References& references,
                                      bool is_data_known_good) {
  co_await references.add_metadata();
  std::vector<Be64> table = co_await references.add_refcount_structures();
  bool is_thorough = references.l2_tables().size() * header.cluster_size() <= kMaxQuickL2Bytes;
  if (!is_thorough) is_thorough = co_await may_be_truncated(file, header);
  is_thorough &= !is_data_known_good;
  if (is_thorough) co_await references.add_data();
  co_await find_low_refcounts(file, header, table, references);

  const ClusterTally& tally = references.tally();
  // If a shared cluster has the COPIED flag, a write would go straight into it and so change a
  // snapshot. A flag that is wrongly clear does no harm.
  const WrongFlagVisitor note_if_shared = [&](HostOffset target, bool should_be_set) {
    if (!should_be_set && tally.count_at(target) > 1)
      references.result().corruption("the COPIED flag for offset {} is wrongly set", target);
    return false;
  };
  if (tally.highest_count() <= 1) co_return table;
  const auto visit_flags = is_thorough ? visit_wrong_copied_flags : visit_wrong_l1_flags;
  co_await visit_flags(file, header, references, tally, note_if_shared);
  co_return table;
}

}  // namespace diskport::qcow2
