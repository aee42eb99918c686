#include "formats/driver/decoded_clusters.h"

#include "io/async/worker_pool.h"

namespace diskport {

DecodedClusters::DecodedClusters(Cache& cache, uint64_t cluster_size)
    : cluster_size_(cluster_size),
      decoded_(cache),
      eviction_(cache, decoded_),
      decoding_(std::max(2 * core_count(), 4 * kMiB / cluster_size)),
      misses_({.behind = cluster_size, .ahead = 3 * cluster_size}) {}

Task<> DecodedClusters::read(uint64_t key, uint64_t skip, Bytes into) {
  Cache::Block cluster = decoded_.find(key);
  // A client that reads whole clusters is probably copying the disk, and will not read them again.
  // Caching them would only evict what is useful.
  if (!cluster && into.size() == cluster_size_) {
    const auto turn = co_await decoding_.lock();
    co_await decode_into(key, into);
    co_return;
  }
  if (!cluster) {
    const Cache::Loader loader = [this, key] { return decode(key); };
    cluster = co_await decoded_.get(key, loader);
  }
  copy_bytes(cluster->bytes().subspan(skip, into.size()), into);
}

// Compressed clusters are usually stored in guest order, so a long series of misses, each just
// after the last, also means that the disk is being copied.
void DecodedClusters::note_miss(uint64_t key) {
  constexpr uint64_t kMinScan = 1 * kMiB;
  const uint64_t covered = misses_.note({stored_at(key), cluster_size_}).covered;
  if (covered > kMinScan + cluster_size_) eviction_.note_scanned(key, cluster_size_);
}

Task<Buffer> DecodedClusters::decode(uint64_t key) {
  note_miss(key);
  const auto turn = co_await decoding_.lock();
  Buffer cluster(cluster_size_);
  co_await decode_into(key, cluster.bytes());
  co_return cluster;
}

}  // namespace diskport
