#pragma once

#include <boost/container/small_vector.hpp>
#include <memory>
#include <vector>

#include "formats/block/layer.h"
#include "formats/block/layer_skip_map.h"

namespace diskport {

// An extent of a whole chain. kUnallocated means that no layer has it, so it reads as zeros.
struct ChainExtent {
  bool reads_as_zeros() const {
    return extent.kind == Extent::kZero || extent.kind == Extent::kUnallocated;
  }

  GuestOffset offset;
  Extent extent;
  Layer* layer = nullptr;
  uint32_t depth = 0;  // 1 for the top layer, 0 for kUnallocated
};

using ChainExtents = boost::container::small_vector<ChainExtent, 2>;

// What a read makes of bytes that damage has taken.
enum class LostBytes : uint8_t { kFail, kReadAsZeros };

// An image on top of its backing images. Past the end of a layer are zeros, the top one included.
class BackingChain {
 public:
  // `size` is at most that of the top layer.
  BackingChain(std::vector<std::shared_ptr<Layer>> layers, uint64_t size,
               LostBytes lost = LostBytes::kFail)
      : layers_(std::move(layers)), size_(size), lost_(lost) {}

  // Speeds up a deep chain, for up to 256 KiB. Call it before the chain is shared.
  void enable_skip_map() { skip_map_ = LayerSkipMap(layers_.size(), size_); }

  Layer& top() const { return *layers_.front(); }
  uint64_t size() const { return size_; }

  // Replaces `extents` with the first few extents of a range, neighbours merged. Returns their
  // length.
  Task<uint64_t> walk(GuestOffset offset, uint64_t length, ChainExtents& extents) const;

  Task<> read(GuestOffset offset, Bytes into) const;
  // Reads the extents side by side. `into` stands for the disk from `origin` on.
  Task<> read_extents(const ChainExtents& extents, GuestOffset origin, Bytes into) const;
  Task<> prefetch(GuestOffset offset, uint64_t length) const;
  // Judged by the maps alone.
  Task<bool> reads_as_zeros(GuestOffset offset, uint64_t length) const;

 private:
  Task<> read_extent(const ChainExtent& mapped, Bytes into) const;

  std::vector<std::shared_ptr<Layer>> layers_;
  uint64_t size_;
  LostBytes lost_;
  mutable LayerSkipMap skip_map_;
};

}  // namespace diskport
