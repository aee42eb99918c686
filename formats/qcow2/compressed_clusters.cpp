#include "formats/qcow2/compressed_clusters.h"

#include "io/async/offload.h"
#include "io/base/compression.h"
#include "io/base/error.h"

namespace diskport::qcow2 {

CompressedClusters::CompressedClusters(Tables& tables, Cache& cache)
    : tables_(tables),
      decoded_(cache),
      decoding_(std::max(2 * core_count(), 4 * kMiB / tables.header.cluster_size())) {}

Task<> CompressedClusters::read(uint64_t descriptor, uint64_t skip, Bytes into) {
  Cache::Block cluster = decoded_.find(descriptor);
  // A client that reads whole clusters is probably copying the disk, and will not read them again.
  // Caching them would only evict what is useful.
  if (!cluster && into.size() == tables_.header.cluster_size()) {
    const auto turn = co_await decoding_.lock();
    co_await decode_into(descriptor, into);
    co_return;
  }
  if (!cluster) {
    const Cache::Loader loader = [this, descriptor] { return decode(descriptor); };
    cluster = co_await decoded_.get(descriptor, loader, note_miss(descriptor));
  }
  copy_bytes(cluster->bytes().subspan(skip, into.size()), into);
}

// Returns the priority with which to cache a cluster. Compressed clusters are usually stored in
// guest order, so a long series of misses, each just after the last, also means that the disk is
// being copied. Threads may race here, which at worst gives a cluster the wrong priority.
Cache::Priority CompressedClusters::note_miss(uint64_t descriptor) {
  constexpr uint64_t kMinScan = 1 * kMiB;
  constexpr uint64_t kMaxStepClusters = 4;
  const uint64_t offset = tables_.codec.decode({descriptor, 0}).storage.offset.value();
  if (offset - last_miss_.exchange(offset) > kMaxStepClusters * tables_.header.cluster_size())
    scan_start_ = offset;
  return offset - scan_start_ >= kMinScan ? Cache::Priority::kScan : Cache::Priority::kNormal;
}

Task<Buffer> CompressedClusters::decode(uint64_t descriptor) {
  const auto turn = co_await decoding_.lock();
  Buffer cluster(tables_.header.cluster_size());
  co_await decode_into(descriptor, cluster.bytes());
  co_return cluster;
}

Task<> CompressedClusters::decode_into(uint64_t descriptor, Bytes cluster) const {
  const HostRange stored = tables_.codec.decode({descriptor, 0}).storage;
  const Buffer input(stored.length);
  // The last sector may reach past the end of the file.
  const size_t got = co_await tables_.file->read_some(stored.offset, input.bytes());
  const auto decoder =
      tables_.header.compression() == Compression::kZstd ? unzstd_block : inflate_block;
  const bool decoded =
      co_await run_compute([&] { return decoder(input.bytes().first(got), cluster); });
  if (decoded) co_return;
  const std::string cause =
      fmt::format("the compressed cluster at offset {} is cut or corrupt", stored.offset);
  if (!tables_.guard.salvages()) fail(EIO, "{}: {}; use another copy", tables_.file->name(), cause);
  tables_.guard.note_loss(cause);
  zero_bytes(cluster);
}

}  // namespace diskport::qcow2
