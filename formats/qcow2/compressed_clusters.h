#pragma once

#include "formats/driver/decoded_clusters.h"
#include "formats/qcow2/tables.h"

namespace diskport::qcow2 {

// Decodes compressed clusters on the compute threads. Thread-safe.
//
// The writer never creates a compressed cluster, so an L2 descriptor stands for the same bytes for
// as long as any table holds it. The descriptor can therefore be the cache key.
class CompressedClusters final : public DecodedClusters {
 public:
  CompressedClusters(Tables& tables, Cache& cache)
      : DecodedClusters(cache, tables.header.cluster_size()), tables_(tables) {}

 private:
  HostOffset stored_at(uint64_t descriptor) const override {
    return tables_.codec.decode({descriptor, 0}).storage.offset;
  }
  Task<> decode_into(uint64_t descriptor, Bytes cluster) override;

  Tables& tables_;
};

}  // namespace diskport::qcow2
