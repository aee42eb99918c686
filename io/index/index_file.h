#pragma once

#include <atomic>
#include <memory>

#include "io/buffer.h"
#include "io/endian.h"
#include "io/file.h"

namespace diskport {

// Where a blob lies in an index. An empty blob takes no space.
struct BlobRef {
  Le64 offset{};
  Le32 stored_size{};
  Le32 size{};
  Le32 crc{};  // of the stored bytes
};
static_assert(sizeof(BlobRef) == 20);

// What one pass over an archive has learnt, as compressed, checksummed blobs in a file. It keeps
// large indexes out of memory. Thread-safe.
class IndexFile {
 public:
  static constexpr uint64_t kMaxBlobSize = 256 * kMiB;

  // Blobs are appended from `end` on.
  IndexFile(std::shared_ptr<File> file, HostOffset end)
      : file_(std::move(file)), end_(end.value()) {}

  Task<BlobRef> append(ConstBytes blob);
  // Fails with EIO if the blob is damaged.
  Task<Buffer> read(BlobRef ref) const;

  File& file() const { return *file_; }
  HostOffset end() const { return HostOffset(end_); }

 private:
  const std::shared_ptr<File> file_;
  std::atomic<uint64_t> end_;
};

}  // namespace diskport
