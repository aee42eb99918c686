#pragma once

#include <span>
#include <vector>

#include "formats/block/layer_writer.h"
#include "formats/qcow2/refcounts.h"
#include "io/async/async_mutex.h"

namespace diskport::qcow2 {

// Packs compressed clusters into the file, one after another. A cluster of the file has a reference
// for each that touches it. Thread-safe.
class CompressedSpace {
 public:
  CompressedSpace(File& file, Refcounts& refcounts, uint64_t cluster_size)
      : file_(file), refcounts_(refcounts), cluster_size_(cluster_size) {}

  // Writes the clusters' bytes, and returns where each is. Nothing points to them yet.
  // REQUIRES: none of the places that it has returned earlier has been released.
  Task<std::vector<HostRange>> write(std::span<const CompressedCluster> clusters);

 private:
  // REQUIRES: mutex_ is held.
  Task<HostRange> take(uint64_t length);

  File& file_;
  Refcounts& refcounts_;
  const uint64_t cluster_size_;
  AsyncMutex mutex_;  // Guards room_.
  HostRange room_;    // The unused rest of the latest cluster.
};

}  // namespace diskport::qcow2
