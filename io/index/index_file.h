#pragma once

#include <atomic>
#include <filesystem>
#include <memory>

#include "io/base/buffer.h"
#include "io/base/endian.h"
#include "io/file/file.h"

namespace diskport {

// Where a blob is stored in an index. An empty blob takes no space.
struct BlobRef {
  Le64 offset{};
  Le32 stored_size{};
  Le32 size{};
  Le32 crc{};  // of the stored bytes
};
static_assert(sizeof(BlobRef) == 20);

// A blob in its stored, compressed form. It lets packing and unpacking run on a compute thread,
// apart from the I/O.
struct PackedBlob {
  static PackedBlob of(ConstBytes blob, int level = 1);

  ByteVector stored;
  uint64_t size = 0;
  uint32_t crc = 0;
};

// Stores the results of scanning an archive, as compressed and checksummed blobs in a file, so that
// a large index need not be in memory. Thread-safe.
class IndexFile {
 public:
  static constexpr uint64_t kMaxBlobSize = 128 * kMiB;

  // Whether a new index takes the place of a damaged one without the user's help.
  enum class Renewal : uint8_t { kAutomatic, kByHand };

  // Blobs are appended from `end` on. If `path` is given, that file is deleted when damage is
  // found, so that the index is rebuilt next time.
  IndexFile(std::shared_ptr<File> file, HostOffset end, std::filesystem::path path = {},
            Renewal renewal = Renewal::kAutomatic)
      : file_(std::move(file)), path_(std::move(path)), renewal_(renewal), end_(end.value()) {}

  Task<BlobRef> append(PackedBlob blob);
  Task<BlobRef> append(ConstBytes blob) { return append(PackedBlob::of(blob)); }

  // These fail with EIO if the blob is damaged, or larger than `max_size`.
  Task<Buffer> read(BlobRef ref, uint64_t max_size = kMaxBlobSize) const;
  Task<PackedBlob> read_packed(BlobRef ref, uint64_t max_size) const;
  Buffer unpack(const PackedBlob& blob) const;
  [[noreturn]] void report_damage() const;

  File& file() const { return *file_; }

 private:
  const std::shared_ptr<File> file_;
  const std::filesystem::path path_;
  const Renewal renewal_;
  std::atomic<uint64_t> end_;
};

// An index that has been found, and the blob from which all others are reached.
struct FoundIndex {
  std::shared_ptr<IndexFile> index;
  Buffer root;
};

}  // namespace diskport
