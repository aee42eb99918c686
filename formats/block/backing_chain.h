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

// What a read does with bytes that are missing from a damaged image.
enum class LostBytes : uint8_t { kFail, kReadAsZeros };

// A layer on top of its backing layers. Bytes past the end of any layer, even the top one, read as
// zeros and hide the layers below. The chain takes no locks; Disk does that.
class BackingChain {
 public:
  // REQUIRES: `layers` starts with the top layer, and `size` is at most that layer's size.
  BackingChain(std::vector<std::shared_ptr<Layer>> layers, uint64_t size,
               LostBytes lost = LostBytes::kFail)
      : layers_(std::move(layers)), size_(size), lost_(lost) {}

  // Speeds up reads from a deep chain, at the cost of up to 256 KiB of memory.
  // REQUIRES: no other task uses the chain yet.
  void enable_skip_map() { skip_map_ = LayerSkipMap(layers_, size_); }

  Layer& top() const { return *layers_.front(); }
  uint64_t size() const { return size_; }

  // Replaces `extents` with the first few extents of a range, merging neighbours where it can.
  // Returns their total length, which may be less than `length`.
  Task<uint64_t> walk(GuestOffset offset, uint64_t length, ChainExtents& extents) const;

  Task<> read(GuestOffset offset, Bytes into) const;
  // Reads the extents concurrently. `into` corresponds to the disk from `origin` on.
  Task<> read_extents(const ChainExtents& extents, GuestOffset origin, Bytes into) const;
  Task<> prefetch(GuestOffset offset, uint64_t length) const;
  // Returns whether the layers' metadata says that the range is all zeros. It reads no data.
  Task<bool> reads_as_zeros(GuestOffset offset, uint64_t length) const;

 private:
  Task<> read_concurrently(const ChainExtents& extents, GuestOffset origin, Bytes into) const;
  Task<> read_extent(const ChainExtent& mapped, GuestOffset origin, Bytes into) const;
  Task<> produce_extent(const ChainExtent& mapped, Bytes into) const;

  std::vector<std::shared_ptr<Layer>> layers_;
  uint64_t size_;
  LostBytes lost_;
  mutable LayerSkipMap skip_map_;
};

}  // namespace diskport
