#pragma once

#include <atomic>
#include <memory>
#include <vector>

#include "formats/block/layer.h"

namespace diskport {

// Remembers, for each region of a deep chain, the first backing layer that holds anything there, so
// that a small read can skip the backing layers above it. An entry never becomes stale, because
// backing layers do not change. Thread-safe.
class LayerSkipMap {
 public:
  using Layers = std::vector<std::shared_ptr<Layer>>;
  static constexpr size_t kUnknown = 0;

  LayerSkipMap() = default;  // covers nothing
  LayerSkipMap(size_t layer_count, uint64_t disk_size);

  // Returns false for a range that crosses regions or goes past the end of the disk, and for any
  // range if the chain is too short to benefit.
  bool covers(GuestOffset offset, uint64_t length) const {
    return !first_layers_.empty() && offset.value() + length <= disk_size_ &&
           region_of(offset) == region_of(offset + (length - 1));
  }
  // Returns the layer's index, or kUnknown until learn() has been called for the region.
  // REQUIRES: covers() is true for a range at `offset`. The same goes for learn().
  size_t first_layer(GuestOffset offset) const {
    return first_layers_[region_of(offset)].load(std::memory_order_relaxed);
  }
  Task<> learn(const Layers& layers, GuestOffset offset);

 private:
  uint64_t region_of(GuestOffset offset) const { return offset.value() >> region_bits_; }

  uint64_t disk_size_ = 0;
  uint64_t region_bits_ = 0;
  std::vector<std::atomic<uint16_t>> first_layers_;
};

}  // namespace diskport
