#include "io/index/index_file.h"

#include <libdeflate.h>

#include "io/codec.h"
#include "io/error.h"

namespace diskport {
namespace {

constexpr int kCompressionLevel = 1;

uint32_t crc_of(ConstBytes bytes) { return libdeflate_crc32(0, bytes.data(), bytes.size()); }

}  // namespace

Task<BlobRef> IndexFile::append(ConstBytes blob) {
  BlobRef ref;
  if (blob.empty()) co_return ref;
  if (blob.size() > kMaxBlobSize)
    fail(EFBIG, "{}: the archive is too large to index", file_->name());
  const ByteVector stored = zstd_block(blob, kCompressionLevel);
  ref.offset = end_.fetch_add(stored.size());
  ref.stored_size = static_cast<uint32_t>(stored.size());
  ref.size = static_cast<uint32_t>(blob.size());
  ref.crc = crc_of(stored);
  co_await file_->write(HostOffset(ref.offset), stored);
  co_return ref;
}

Task<Buffer> IndexFile::read(BlobRef ref) const {
  if (ref.size == 0) co_return Buffer();
  if (ref.size <= kMaxBlobSize && ref.stored_size <= 2 * kMaxBlobSize &&
      fits(ref.offset, ref.stored_size, file_->size())) {
    const Buffer stored(ref.stored_size);
    co_await file_->read(HostOffset(ref.offset), stored.bytes());
    if (crc_of(stored.bytes()) == ref.crc) {
      Buffer blob(ref.size);
      if (unzstd_block(stored.bytes(), blob.bytes())) co_return blob;
    }
  }
  fail(EIO, "{}: the index is damaged; delete it and it will be rebuilt", file_->name());
}

}  // namespace diskport
