#include "formats/qcow2/compressed_clusters.h"

#include "io/async/offload.h"
#include "io/base/compression.h"
#include "io/base/error.h"

namespace diskport::qcow2 {

Task<> CompressedClusters::decode_into(uint64_t descriptor, Bytes cluster) {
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
  if (!tables_.guard.salvages())
    fail_as<Damage>("{}: {}; use another copy", tables_.file->name(), cause);
  tables_.guard.note_loss(cause);
  zero_bytes(cluster);
}

}  // namespace diskport::qcow2
