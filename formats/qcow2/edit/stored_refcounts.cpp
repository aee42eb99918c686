#include "formats/qcow2/edit/stored_refcounts.h"

#include <algorithm>

#include "formats/driver/table_scan.h"
#include "io/base/assert.h"
#include "io/base/buffer.h"

namespace diskport::qcow2 {

StoredRefcounts::StoredRefcounts(File& file, const Header& header, std::vector<Be64> table)
    : file_(&file),
      cluster_size_(header.cluster_size()),
      codec_(header),
      per_block_(codec_.entries_in(cluster_size_)),
      table_place_(header.refcount_table()),
      table_(std::move(table)) {}

std::vector<HostRange> StoredRefcounts::structures() const {
  std::vector<HostRange> ranges{table_place_};
  for (const uint64_t block : table_) {
    if (block != 0) ranges.push_back({HostOffset(block), cluster_size_});
  }
  return ranges;
}

Task<> StoredRefcounts::update(uint64_t first, uint64_t end, const ClusterTally& tally,
                               const Rule& rule) {
  const uint64_t per_sector = codec_.entries_in(kSectorSize);
  for (uint64_t stop = 0; first < std::min(end, this->end()); first = stop) {
    stop = std::min(end, align_up(first + 1, per_block_));
    if (!has_block(first)) continue;
    const uint64_t base = align_down(first, per_sector);
    const HostOffset offset(table_[first / per_block_] +
                            (base % per_block_ / per_sector * kSectorSize));
    const Buffer before(divide_up(stop - base, per_sector) * kSectorSize);
    co_await file_->read(offset, before.bytes());
    const Buffer after = Buffer::copy_of(before.bytes());
    for (uint64_t cluster = first, tally_end = first; cluster < stop;) {
      if (cluster == tally_end) tally_end = tally.end_of_run(cluster, stop);
      const uint64_t run_end =
          base + codec_.end_of_run(before.bytes(), cluster - base, tally_end - base);
      const uint64_t refcount = codec_.get(before.bytes(), cluster - base);
      const uint64_t wanted = rule(cluster, run_end, refcount);
      for (; wanted != refcount && cluster < run_end; ++cluster)
        codec_.set(after.bytes(), cluster - base, wanted);
      cluster = run_end;
    }
    co_await write_changed_sectors(*file_, offset, before.bytes(), after.bytes());
  }
}

Task<std::optional<uint64_t>> StoredRefcounts::find_free(uint64_t from, uint64_t count) {
  DISKPORT_ASSERT(count != 0);
  // Reading all blocks of a large image would take long, and a writer uses the gaps in between.
  constexpr uint64_t kBlocksAtEachEnd = 8;
  const uint64_t first_skipped = kBlocksAtEachEnd * per_block_;
  uint64_t blocks = table_.size();
  while (blocks > 0 && table_[blocks - 1] == 0) --blocks;
  const uint64_t end_of_skipped = (blocks - std::min(blocks, kBlocksAtEachEnd)) * per_block_;
  const Buffer block(cluster_size_);
  for (uint64_t cluster = from;;) {
    if (cluster >= first_skipped && cluster < end_of_skipped) cluster = from = end_of_skipped;
    if (!has_block(cluster)) break;
    co_await file_->read(HostOffset(table_[cluster / per_block_]), block.bytes());
    const uint64_t base = align_down(cluster, per_block_);
    for (; cluster < base + per_block_; ++cluster) {
      if (codec_.get(block.bytes(), cluster - base) != 0) from = cluster + 1;
      if (cluster + 1 - from == count) co_return from;
    }
  }
  co_return std::nullopt;
}

}  // namespace diskport::qcow2
