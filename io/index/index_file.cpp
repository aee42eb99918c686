#include "io/index/index_file.h"

#include <unistd.h>

#include "io/base/compression.h"
#include "io/base/error.h"

namespace diskport {

PackedBlob PackedBlob::of(ConstBytes blob, int level) {
  PackedBlob packed;
  if (blob.empty()) return packed;
  packed.stored = zstd_block(blob, level);
  packed.size = blob.size();
  packed.crc = crc32_of(packed.stored);
  return packed;
}

Task<BlobRef> IndexFile::append(PackedBlob blob) {
  if (blob.size > kMaxBlobSize) fail(E2BIG, "the archive is too large to index");
  const BlobRef ref{.offset = end_.fetch_add(blob.stored.size()),
                    .stored_size = static_cast<uint32_t>(blob.stored.size()),
                    .size = static_cast<uint32_t>(blob.size),
                    .crc = blob.crc};
  co_await file_->write(HostOffset(ref.offset), blob.stored);
  co_return ref;
}

Task<PackedBlob> IndexFile::read_packed(BlobRef ref, uint64_t max_size) const {
  if (ref.size > max_size || ref.stored_size > 2 * max_size ||
      (ref.stored_size != 0 && !fits(ref.offset, ref.stored_size, file_->size()))) {
    report_damage();
  }
  PackedBlob blob;
  blob.stored.resize(ref.stored_size);
  blob.size = ref.size;
  blob.crc = ref.crc;
  co_await file_->read(HostOffset(ref.offset), blob.stored);
  co_return blob;
}

Buffer IndexFile::unpack(const PackedBlob& blob) const {
  if (crc32_of(blob.stored) != blob.crc) report_damage();
  Buffer unpacked(blob.size);
  if (!unzstd_block(blob.stored, unpacked.bytes())) report_damage();
  return unpacked;
}

Task<Buffer> IndexFile::read(BlobRef ref, uint64_t max_size) const {
  const PackedBlob blob = co_await read_packed(ref, max_size);
  co_return unpack(blob);
}

void IndexFile::report_damage() const {
  if (renewal_ == Renewal::kByHand)
    fail(EIO, "{}: the index is damaged; delete it or {}, and restart diskport", file_->name(),
         Remedy::kIndexBeside);
  if (!path_.empty()) unlink(path_.c_str());
  fail(
      EIO,
      "{}: the index is damaged; it is rebuilt when diskport next opens the archive, so restart it",
      file_->name());
}

}  // namespace diskport
