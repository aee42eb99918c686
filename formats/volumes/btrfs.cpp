#include "formats/volumes/btrfs.h"

#include <sys/random.h>

#include <array>

#include "io/base/byte_reader.h"
#include "io/base/compression.h"
#include "io/base/endian.h"
#include "io/base/error.h"

namespace diskport {
namespace {

struct BtrfsSuperblock {
  static constexpr uint64_t kOffset = 64 * kKiB;
  // With this feature, the rest of the file system bears `metadata_uuid` in place of `id`.
  static constexpr uint64_t kHasMetadataUuid = 1U << 10;
  static constexpr uint16_t kCrc32c = 0;
  // With either of these flags, the kernel also matches devices by their old ID.
  static constexpr uint64_t kIdIsChanging = uint64_t{3} << 35;

  uint32_t compute_checksum() const {
    return crc32c_of(bytes_of(*this).subspan(offsetof(BtrfsSuperblock, id)));
  }

  Le32 checksum;
  std::array<uint8_t, 28> rest_of_checksum;
  std::array<uint8_t, 16> id;
  Le64 own_offset;
  Le64 flags;
  std::array<uint8_t, 72> before_device_count;
  Le64 device_count;
  std::array<uint8_t, 44> before_features;
  Le64 incompatible_features;
  Le16 checksum_type;
  std::array<uint8_t, 373> before_metadata_uuid;
  std::array<uint8_t, 16> metadata_uuid;
  std::array<uint8_t, 3509> rest;
};
static_assert(sizeof(BtrfsSuperblock) == 4096 && offsetof(BtrfsSuperblock, metadata_uuid) == 571);

}  // namespace

Task<> give_btrfs_new_id(const DiskRange& volume) {
  const ByteVector stored = co_await volume.read(BtrfsSuperblock::kOffset, sizeof(BtrfsSuperblock));
  auto superblock = ByteReader(stored).take<BtrfsSuperblock>();
  if (superblock.checksum_type != BtrfsSuperblock::kCrc32c)
    fail(ENOTSUP, "its checksums are not CRC32C");
  if (!fits(BtrfsSuperblock::kOffset, sizeof superblock, volume.size) ||
      superblock.checksum != superblock.compute_checksum())
    fail_as<Damage>("its superblock fails its checksum");
  if ((superblock.flags & BtrfsSuperblock::kIdIsChanging) != 0)
    fail(ENOTSUP, "a change of its ID was interrupted");
  if (superblock.device_count != 1) fail(ENOTSUP, "it is spread over several devices");
  if ((superblock.incompatible_features & BtrfsSuperblock::kHasMetadataUuid) == 0)
    superblock.metadata_uuid = superblock.id;
  superblock.incompatible_features =
      superblock.incompatible_features | BtrfsSuperblock::kHasMetadataUuid;
  if (getentropy(superblock.id.data(), superblock.id.size()) != 0)
    fail_system(errno, "cannot make a new ID for it");
  superblock.checksum = superblock.compute_checksum();
  co_await volume.disk->write(volume.at(BtrfsSuperblock::kOffset), bytes_of(superblock));
}

}  // namespace diskport
