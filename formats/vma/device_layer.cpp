#include "formats/vma/device_layer.h"

#include "formats/vma/cluster_entry.h"

namespace diskport::vma {

Task<Extent> DeviceLayer::map(GuestOffset offset, uint64_t length) {
  const uint64_t skip = offset.within(kClusterSize);
  const BlockMap::Extent found =
      co_await clusters_->find(cluster_key(device_.id, offset.value() / kClusterSize),
                               divide_up(skip + length, kClusterSize));
  if (found.value <= kUntrusted) {
    Extent extent = Extent::of(Extent::kLost, found.blocks * kClusterSize);
    if (found.value == kAllZeros) extent.kind = Extent::kZero;
    if (found.value == kUnlisted) extent.kind = unlisted_;
    co_return extent.subrange(skip, length);
  }

  const StoredCluster cluster = StoredCluster::unpack(found.value);
  const uint64_t block = skip / kBlockSize;
  const unsigned mask_from_block = unsigned{cluster.mask} >> block;
  const auto stored_blocks = static_cast<uint64_t>(std::countr_one(mask_from_block));
  if (stored_blocks == 0) {
    const unsigned cluster_end = 1U << (kBlocksPerCluster - block);
    const auto zero_blocks = static_cast<uint64_t>(std::countr_zero(mask_from_block | cluster_end));
    co_return Extent::of(Extent::kZero, zero_blocks * kBlockSize)
        .subrange(skip % kBlockSize, length);
  }
  const auto blocks_before =
      static_cast<uint64_t>(std::popcount(cluster.mask) - std::popcount(mask_from_block));
  co_return Extent::data(*file_, cluster.offset + (blocks_before * kBlockSize),
                         stored_blocks * kBlockSize)
      .subrange(skip % kBlockSize, length);
}

}  // namespace diskport::vma
