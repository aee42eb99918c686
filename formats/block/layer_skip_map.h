#pragma once

#include <atomic>
#include <memory>
#include <vector>

#include "formats/block/layer.h"

namespace diskport {

// Remembers, for each region of a deep chain, the first read-only layer that holds anything there,
// so that a small read can skip the read-only layers above it. An entry never becomes stale,
// because those layers do not change. Thread-safe.
class LayerSkipMap {
 public:
  using Layers = std::vector<std::shared_ptr<Layer>>;

  LayerSkipMap() = default;  // covers nothing
  LayerSkipMap(const Layers& layers, uint64_t disk_size);

  // Returns whether a walk that has come down to `layer` can skip from there. That needs the
  // topmost read-only layer, a range within one region of the disk, and a chain that is deep enough
  // to benefit.
  bool covers(size_t layer, GuestOffset offset, uint64_t length) const {
    return !first_layers_.empty() && layer == topmost_ && offset.value() + length <= disk_size_ &&
           region_of(offset) == region_of(offset + (length - 1));
  }
  // REQUIRES: covers() is true for a range at `offset`. The same goes for the two methods below.
  bool knows(GuestOffset offset) const { return entry_at(offset) != 0; }
  // Returns the layer's index.
  // REQUIRES: knows(offset), which learn() makes true.
  size_t first_layer(GuestOffset offset) const { return entry_at(offset) - 1; }
  Task<> learn(const Layers& layers, GuestOffset offset);

 private:
  uint64_t region_of(GuestOffset offset) const { return offset.value() >> region_bits_; }
  size_t entry_at(GuestOffset offset) const {
    return first_layers_[region_of(offset)].load(std::memory_order_relaxed);
  }

  size_t topmost_ = 0;  // of the read-only layers
  uint64_t disk_size_ = 0;
  uint64_t region_bits_ = 0;
  std::vector<std::atomic<uint16_t>> first_layers_;  // Each is an index plus 1, or 0 if unknown.
};

}  // namespace diskport
