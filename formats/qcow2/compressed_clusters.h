#pragma once

#include "formats/qcow2/tables.h"
#include "io/async/async_mutex.h"

namespace diskport::qcow2 {

// Decodes compressed clusters on the compute threads. Thread-safe.
//
// The writer never creates a compressed cluster, so an L2 descriptor stands for the same bytes for
// as long as any table holds it. The descriptor can therefore be the cache key.
class CompressedClusters {
 public:
  CompressedClusters(Tables& tables, Cache& cache);

  // Fills `into` with the decoded bytes that start `skip` bytes into the cluster.
  // REQUIRES: `descriptor` is that of a valid compressed entry, and the range is within the
  // cluster.
  Task<> read(uint64_t descriptor, uint64_t skip, Bytes into);

 private:
  Task<> decode_into(uint64_t descriptor, Bytes cluster) const;
  Task<Buffer> decode(uint64_t descriptor);
  Cache::Priority note_miss(uint64_t descriptor);

  Tables& tables_;
  Cache::Partition decoded_;
  AsyncMutex decoding_;                   // bounds the memory of clusters being decoded
  std::atomic<uint64_t> last_miss_ = 0;   // the host offset of the last cache miss
  std::atomic<uint64_t> scan_start_ = 0;  // where the present series of ascending misses began
};

}  // namespace diskport::qcow2
