#pragma once

#include "io/async/async_mutex.h"
#include "io/async/cache.h"
#include "io/async/early_eviction.h"
#include "io/file/read_pattern.h"

namespace diskport {

// A base for the decoders of compressed clusters. It caches clusters that are read in part, and
// bounds how many are decoded at once. Thread-safe.
class DecodedClusters {
 public:
  DecodedClusters(Cache& cache, uint64_t cluster_size);
  virtual ~DecodedClusters() = default;

  // Fills `into` with the decoded bytes that start `skip` bytes into the cluster.
  // REQUIRES: `key` always stands for the same bytes, and the range is within the cluster.
  Task<> read(uint64_t key, uint64_t skip, Bytes into);

 private:
  virtual HostOffset stored_at(uint64_t key) const = 0;
  // Fills `cluster`, or fails.
  virtual Task<> decode_into(uint64_t key, Bytes cluster) = 0;

  Task<Buffer> decode(uint64_t key);
  void note_miss(uint64_t key);

  const uint64_t cluster_size_;
  Cache::Partition decoded_;
  EarlyEviction eviction_;
  AsyncMutex decoding_;  // bounds the memory of clusters being decoded
  ReadPattern misses_;
};

}  // namespace diskport
