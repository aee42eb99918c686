#include "formats/block/backing_chain.h"

#include <algorithm>

#include "formats/block/data_cipher.h"
#include "io/base/assert.h"
#include "io/base/error.h"

namespace diskport {
namespace {

// These bound the memory of one walk, and the time for which it occupies the event loop.
constexpr size_t kMaxExtents = 64;
constexpr size_t kMaxSteps = 1024;

// A layer that a walk is consulting. The layers above it are unallocated up to `end`.
struct Descent {
  size_t layer;
  GuestOffset end;
};

// Shortens a kData extent to where the file's readability changes, and makes it kLost if the file
// cannot supply its start.
void split_off_lost(Extent& extent) {
  const ReadableExtent readable = extent.file->readable_extent(extent.host, extent.length);
  extent.length = readable.length;
  if (readable.is_lost) extent.kind = Extent::kLost;
}

}  // namespace

Task<uint64_t> BackingChain::walk(GuestOffset offset, uint64_t length,
                                  ChainExtents& extents) const {
  const GuestOffset start = offset;
  // This stack saves asking the upper layers again for each extent of a lower one.
  boost::container::small_vector<Descent, 8> path;
  path.push_back({0, offset + length});
  extents.clear();
  for (size_t steps = 0; !path.empty() && extents.size() < kMaxExtents && steps < kMaxSteps;) {
    Descent here = path.back();
    if (offset == here.end) {
      path.pop_back();
      continue;
    }
    if (skip_map_.covers(here.layer, offset, here.end - offset)) {
      if (!skip_map_.knows(offset)) co_await skip_map_.learn(layers_, offset);
      here.layer = skip_map_.first_layer(offset);
    }
    const auto depth = static_cast<uint32_t>(here.layer + 1);
    Layer& layer = *layers_[here.layer];
    const GuestOffset layer_end(layer.size());
    Extent extent = Extent::of(Extent::kZero, here.end - offset);
    if (offset < layer_end) {
      extent = co_await layer.map(offset, std::min(here.end, layer_end) - offset);
      DISKPORT_ASSERT(extent.length != 0 && extent.length <= here.end - offset);
    }
    if (extent.kind == Extent::kUnallocated && depth < layers_.size()) {
      path.push_back({here.layer + 1, offset + extent.length});
      continue;
    }
    if (extent.kind == Extent::kData) split_off_lost(extent);
    if (extents.empty() || extents.back().layer != &layer ||
        !extents.back().extent.absorb(extent)) {
      extents.push_back({offset, extent, &layer, extent.kind == Extent::kUnallocated ? 0 : depth});
    }
    offset += extent.length;
    ++steps;
  }
  co_return offset - start;
}

Task<> BackingChain::read(GuestOffset offset, Bytes into) const {
  ChainExtents extents;
  for (uint64_t done = 0; done < into.size();) {
    const uint64_t walked = co_await walk(offset + done, into.size() - done, extents);
    co_await read_extents(extents, offset, into);
    done += walked;
  }
}

Task<> BackingChain::read_extents(const ChainExtents& extents, GuestOffset origin,
                                  Bytes into) const {
  if (extents.size() == 1) return read_extent(extents[0], origin, into);
  return read_concurrently(extents, origin, into);
}

Task<> BackingChain::read_concurrently(const ChainExtents& extents, GuestOffset origin,
                                       Bytes into) const {
  boost::container::small_vector<Task<>, 4> reads;
  for (const ChainExtent& mapped : extents) reads.push_back(read_extent(mapped, origin, into));
  co_await when_all(std::span(reads.data(), reads.size()));
}

Task<> BackingChain::read_extent(const ChainExtent& mapped, GuestOffset origin, Bytes into) const {
  const Extent& extent = mapped.extent;
  const Bytes part = into.subspan(mapped.offset - origin, extent.length);
  if (extent.is_plain_data()) return extent.file->read(extent.host, part);
  return produce_extent(mapped, part);
}

// Fills `into` with an extent that no file holds as it is.
Task<> BackingChain::produce_extent(const ChainExtent& mapped, Bytes into) const {
  const Extent& extent = mapped.extent;
  if (extent.kind == Extent::kData) {
    co_await extent.cipher->read(*extent.file, extent.host, mapped.offset, into);
  } else if (extent.kind == Extent::kEncoded) {
    ExtentDecoder* decoder = mapped.layer->decoder();
    DISKPORT_ASSERT(decoder != nullptr);
    co_await decoder->decode(extent.token, mapped.offset, into);
  } else if (extent.kind == Extent::kLost && lost_ == LostBytes::kFail) {
    fail_as<Damage>(
        "{}: the {} bytes at disk offset {} are missing from the file, which is cut or "
        "damaged; use a complete copy, or {} to get zeros",
        mapped.layer->name(), extent.length, mapped.offset, Remedy::kSalvage);
  } else {
    zero_bytes(into);
  }
}

Task<> BackingChain::prefetch(GuestOffset offset, uint64_t length) const {
  ChainExtents extents;
  for (uint64_t done = 0; done < length;) {
    done += co_await walk(offset + done, length - done, extents);
    for (const ChainExtent& mapped : extents) {
      if (mapped.extent.kind != Extent::kData) continue;
      co_await mapped.extent.file->prefetch(mapped.extent.host, mapped.extent.length);
    }
  }
}

Task<bool> BackingChain::reads_as_zeros(GuestOffset offset, uint64_t length) const {
  ChainExtents extents;
  for (uint64_t done = 0; done < length;) {
    done += co_await walk(offset + done, length - done, extents);
    if (!std::ranges::all_of(extents, &ChainExtent::reads_as_zeros)) co_return false;
  }
  co_return true;
}

}  // namespace diskport
