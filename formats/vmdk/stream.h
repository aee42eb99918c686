// What is special about streamOptimized extents. Each grain is compressed, and a marker precedes
// each grain, table and footer.
#pragma once

#include "formats/driver/decoded_clusters.h"
#include "formats/vmdk/sparse_header.h"

namespace diskport::vmdk {

// A compressed grain, in the 64 bits of a cache key or an extent's token.
struct GrainPlace {
  static GrainPlace of_key(uint64_t key) { return std::bit_cast<GrainPlace>(key); }
  uint64_t key() const { return std::bit_cast<uint64_t>(*this); }

  uint32_t number;
  uint32_t sector;
};

// Decodes compressed grains on the compute threads. The key is that of a GrainPlace.
class CompressedGrains final : public DecodedClusters {
 public:
  // REQUIRES: the file and the layout outlive this object.
  CompressedGrains(File& file, const SparseLayout& layout, Cache& cache, bool salvages)
      : DecodedClusters(cache, layout.grain_size),
        file_(file),
        layout_(layout),
        salvages_(salvages) {}

 private:
  HostOffset stored_at(uint64_t key) const override {
    return HostOffset(GrainPlace::of_key(key).sector * kSectorSize);
  }
  Task<> decode_into(uint64_t key, Bytes grain) override;
  bool inflate_grain(GrainPlace place, ConstBytes stored, Bytes grain) const;

  File& file_;
  const SparseLayout& layout_;
  const bool salvages_;
  std::atomic<bool> has_warned_ = false;
};

struct StreamEnd {
  std::optional<HostOffset> directory;  // This is not set if there is no footer.
  std::vector<GrainPlace> grains;       // Without a footer, the grains that are left, in order.
};

// Finds the footer, which is near the end of the file unless that is padded or cut.
Task<StreamEnd> find_footer(File& file, SparseLayout layout);

}  // namespace diskport::vmdk
