#include "formats/block/layer_skip_map.h"

#include <bit>

#include "io/base/error.h"

namespace diskport {
namespace {

constexpr size_t kMinLayers = 4;
constexpr uint64_t kMinRegionSize = 64 * kKiB;
constexpr uint64_t kMaxRegions = 128 * 1024;

// Also returns false if the tables cannot be read. The layer is then not skipped, so a request for
// the affected bytes gets the error.
Task<bool> holds_nothing(Layer& layer, GuestOffset offset, GuestOffset end) {
  if (end.value() > layer.size()) co_return false;  // Its end hides the layers below.
  try {
    while (offset < end) {
      const Extent extent = co_await layer.map(offset, end - offset);
      if (extent.kind != Extent::kUnallocated) break;
      offset += extent.length;
    }
  } catch (const Error&) {
    co_return false;
  }
  co_return offset == end;
}

}  // namespace

LayerSkipMap::LayerSkipMap(const Layers& layers, uint64_t disk_size)
    : topmost_(layers.front()->writer() != nullptr ? 1 : 0),
      disk_size_(disk_size),
      region_bits_(std::bit_width(std::max(kMinRegionSize, disk_size / kMaxRegions) - 1)),
      first_layers_(layers.size() < kMinLayers ? 0 : (disk_size >> region_bits_) + 1) {}

Task<> LayerSkipMap::learn(const Layers& layers, GuestOffset offset) {
  const uint64_t region_size = uint64_t{1} << region_bits_;
  const GuestOffset start = offset.aligned_down(region_size);
  const GuestOffset end = std::min(start + region_size, GuestOffset(disk_size_));
  size_t layer = topmost_;
  for (; layer < layers.size() - 1; ++layer) {
    const bool is_empty = co_await holds_nothing(*layers[layer], start, end);
    if (!is_empty) break;
  }
  first_layers_[region_of(offset)].store(static_cast<uint16_t>(layer + 1),
                                         std::memory_order_relaxed);
}

}  // namespace diskport
