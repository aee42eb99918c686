#include "formats/vma/device_layer.h"

#include "formats/vma/cluster_entry.h"

namespace diskport::vma {

Task<Extent> DeviceLayer::map(GuestOffset offset, uint64_t length) {
  const uint64_t skip = offset.within(kClusterSize);
  const BlockMap::Extent stretch =
      co_await clusters_->find(cluster_key(device_.id, offset.value() / kClusterSize),
                               divide_up(skip + length, kClusterSize));
  if (stretch.value <= kUntrusted) {
    Extent extent = Extent::of(Extent::kLost, stretch.blocks * kClusterSize);
    if (stretch.value == kAllZeros) extent.kind = Extent::kZero;
    if (stretch.value == kUnlisted) extent.kind = unlisted_;
    co_return extent.part(skip, length);
  }

  const StoredCluster cluster = StoredCluster::unpack(stretch.value);
  const uint64_t block = skip / kBlockSize;
  const unsigned ahead = unsigned{cluster.mask} >> block;
  const auto stored_blocks = static_cast<uint64_t>(std::countr_one(ahead));
  if (stored_blocks == 0) {
    const auto zero_blocks = static_cast<uint64_t>(std::countr_zero(ahead | (0x10000U >> block)));
    co_return Extent::of(Extent::kZero, zero_blocks * kBlockSize).part(skip % kBlockSize, length);
  }
  const auto behind = static_cast<uint64_t>(std::popcount(cluster.mask) - std::popcount(ahead));
  co_return Extent::data(*file_, cluster.offset + (behind * kBlockSize), stored_blocks * kBlockSize)
      .part(skip % kBlockSize, length);
}

}  // namespace diskport::vma
