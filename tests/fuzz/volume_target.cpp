#include "formats/block/raw_layer.h"
#include "formats/volumes/lvm_label.h"
#include "formats/volumes/volume.h"
#include "io/base/byte_reader.h"
#include "io/base/compression.h"
#include "tests/fuzz/targets.h"
#include "tests/support/memory_file.h"

namespace diskport::test {
namespace {

// blkid takes anything smaller for a floppy disk, and does not look for LVM on it.
constexpr size_t kFuzzedDiskSize = 1536 * kKiB;

template <typename Field>
uint64_t field_at(ConstBytes bytes, size_t offset) {
  return ByteReader(bytes.subspan(offset)).take<Field>();
}

void set_checksum(Bytes bytes, size_t offset, uint32_t checksum) {
  copy_bytes(bytes_of(Le32(checksum)), bytes.subspan(offset));
}

// Returns as much of the range as there is.
ConstBytes clipped(ConstBytes bytes, uint64_t offset, uint64_t length) {
  bytes = bytes.subspan(std::min(offset, bytes.size()));
  return bytes.first(std::min(length, bytes.size()));
}

void seal_gpt_header(ConstBytes disk, size_t position, Bytes header) {
  const uint64_t sector_size = position / std::max<uint64_t>(field_at<Le64>(header, 24), 1);
  const ConstBytes entries = clipped(disk, field_at<Le64>(header, 72) * sector_size,
                                     field_at<Le32>(header, 80) * field_at<Le32>(header, 84));
  set_checksum(header, 88, crc32_of(entries));
  set_checksum(header, 16, 0);
  set_checksum(header, 16, crc32_of(clipped(header, 0, field_at<Le32>(header, 12))));
}

// A fuzzer cannot guess a checksum, so those of GPT and LVM are corrected.
void seal_tables(Bytes disk, size_t length) {
  for (size_t position = 0; position < length; position += kSectorSize) {
    const Bytes sector = disk.subspan(position, kSectorSize);
    if (as_text(sector).starts_with("EFI PART")) seal_gpt_header(disk, position, sector);
    if (as_text(sector).starts_with("LABELONE"))
      set_checksum(sector, 16, lvm::checksum_of(sector.subspan(20)));
    if (as_text(sector).substr(4).starts_with(" LVM2 x[")) {
      const ConstBytes text =
          clipped(disk, position + field_at<Le64>(sector, 40), field_at<Le64>(sector, 48));
      set_checksum(sector, 56, lvm::checksum_of(text));
      set_checksum(sector, 0, lvm::checksum_of(sector.subspan(4)));
    }
  }
}

// A name becomes a path below a mount point, so it must be one or two plain components.
bool is_safe_name(std::string_view name) {
  return !name.empty() && !name.starts_with('/') && !name.starts_with('.') &&
         !name.ends_with('/') && std::ranges::count(name, '/') <= 1 &&
         name.find("/.") == std::string_view::npos;
}

}  // namespace

// The input is the start of a disk. Every volume that is found must be readable from end to end.
Task<> fuzz_volumes(ConstBytes input) {
  input = input.first(std::min(input.size(), kFuzzedDiskSize));
  ByteVector bytes(kFuzzedDiskSize);
  copy_bytes(input, bytes);
  seal_tables(bytes, input.size());
  const std::vector<std::shared_ptr<Layer>> layers(
      1, std::make_shared<RawLayer>(std::make_shared<MemoryFile>(std::move(bytes)), false));
  const std::vector<NamedDisk> disks{
      {"", DiskRange::whole(std::make_shared<Disk>(BackingChain(layers, kFuzzedDiskSize)))}};
  const VolumeTree tree = co_await find_volumes(disks);
  for (const Volume* volume : tree.volumes()) {
    if (!is_safe_name(volume->name) || tree.find(volume->name) != volume) std::abort();
    if (!volume->range) continue;
    const DiskRange& range = *volume->range;
    if (!fits(range.offset, range.size, range.disk->size())) std::abort();
    ByteVector sample;
    for (const uint64_t position : {uint64_t{0}, range.size / 2, range.size - 1}) {
      const std::exception_ptr failure =
          co_await failure_of(assign(sample, range.read(position, 8 * kKiB)));
      if (failure) std::abort();
    }
  }
}

}  // namespace diskport::test
