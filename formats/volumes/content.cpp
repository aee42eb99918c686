// libblkid reads only from a descriptor. So the places where it looks are copied into a sparse file
// in memory that is as large as the volume: first the usual ones, and then those that it asks for.
#include "formats/volumes/content.h"

#include <blkid/blkid.h>
#include <sys/mman.h>
#include <unistd.h>

#include <array>
#include <set>
#include "io/async/offload.h"
#include "io/base/byte_reader.h"
#include "io/base/c_handle.h"
#include "io/base/error.h"
#include "io/base/unique_fd.h"

namespace diskport {
namespace {

// Superblocks are within this distance of the start of a volume, or for RAID and ZFS of its end.
constexpr uint64_t kEdgeSize = 576 * kKiB;
constexpr uint64_t kPieceSize = 64 * kKiB;
// No more places are looked for once this many pieces have been copied.
constexpr size_t kMaxPieces = 64;

template <Packed T>
uint64_t field_at(ConstBytes bytes, size_t offset) {
  return ByteReader(bytes.subspan(offset)).take<T>();
}

// Returns where a file system of Microsoft's keeps its label: the master file table of NTFS, or the
// root directory of FAT and exFAT. For any other boot sector the result is harmless nonsense.
uint64_t place_of_label(ConstBytes boot_sector) {
  const auto u8 = [&](size_t offset) { return field_at<uint8_t>(boot_sector, offset); };
  const auto u16 = [&](size_t offset) { return field_at<Le16>(boot_sector, offset); };
  const auto u32 = [&](size_t offset) { return field_at<Le32>(boot_sector, offset); };
  constexpr uint64_t kFirstCluster = 2;
  const std::string_view system = as_text(boot_sector).substr(3, 8);
  if (system == "EXFAT   ") {
    const uint64_t cluster_heap = u32(88);
    const uint64_t root_cluster = u32(96);
    return (cluster_heap + ((root_cluster - kFirstCluster) << (u8(109) % 32))) << (u8(108) % 32);
  }
  const uint64_t sector_size = u16(11);
  const uint64_t cluster_sectors = u8(13);
  if (system == "NTFS    ") {
    // A count above 128 stands for a negative exponent.
    const uint64_t sectors =
        cluster_sectors > 128 ? uint64_t{1} << ((256 - cluster_sectors) % 32) : cluster_sectors;
    return field_at<Le64>(boot_sector, 48) * sectors * sector_size;
  }
  const uint64_t reserved_sectors = u16(14);
  const uint64_t fat_count = u8(16);
  if (const uint64_t fat16_sectors = u16(22); fat16_sectors != 0)
    return (reserved_sectors + (fat_count * fat16_sectors)) * sector_size;
  const uint64_t root_cluster = u32(44);
  return (reserved_sectors + (fat_count * u32(36)) +
          ((root_cluster - kFirstCluster) * cluster_sectors)) *
         sector_size;
}

class SparseCopy {
 public:
  explicit SparseCopy(const DiskRange& volume)
      : volume_(volume), file_(memfd_create("volume", MFD_CLOEXEC)) {
    if (!file_ || ftruncate(file_.get(), static_cast<off_t>(volume.size)) != 0) fail_to_copy();
  }

  int fd() const { return file_.get(); }
  size_t piece_count() const { return tried_.size(); }

  // Skips what is damaged, so that a volume whose end is lost is still recognised.
  Task<> add(uint64_t start, uint64_t length) {
    if (start >= volume_.size) co_return;
    const uint64_t end = start + std::min(length, volume_.size - start);
    for (uint64_t position = align_down(start, kPieceSize); position < end;
         position += kPieceSize) {
      if (!tried_.insert(position).second) continue;
      ByteVector piece;
      try {
        piece = co_await volume_.read(position, std::min(kPieceSize, volume_.size - position));
      } catch (const Damage&) {
        continue;
      }
      if (!is_all_zero(piece) &&
          pwrite(fd(), piece.data(), piece.size(), static_cast<off_t>(position)) < 0)
        fail_to_copy();
    }
  }

 private:
  [[noreturn]] static void fail_to_copy() {
    fail_system(errno, "cannot copy its superblock into memory");
  }

  const DiskRange& volume_;
  const UniqueFd file_;
  std::set<uint64_t> tried_;  // The starts of the pieces.
};

using Probe = CHandle<blkid_struct_probe, blkid_free_probe>;

// Returns where the last read ends that libblkid makes in search of each type. It gives up on a
// type at the first place that lacks what it wants, and the descriptor's position shows that place.
std::set<uint64_t> ends_of_last_reads(int fd) {
  std::set<uint64_t> ends;
  const Probe probe(allocated(blkid_new_probe()));
  const char* name = nullptr;
  for (size_t index = 0; blkid_superblocks_get_name(index, &name, nullptr) == 0; ++index) {
    std::string type = name;
    std::array<char*, 2> only{type.data(), nullptr};
    if (blkid_probe_set_device(probe.get(), fd, 0, 0) != 0) break;
    blkid_probe_filter_superblocks_type(probe.get(), BLKID_FLTR_ONLYIN, only.data());
    blkid_do_probe(probe.get());
    if (const off_t end = lseek(fd, 0, SEEK_CUR); end > 0) ends.insert(end);
  }
  return ends;
}

VolumeContent probe_superblocks(int fd) {
  constexpr int kAmbiguous = -2;
  const Probe probe(allocated(blkid_new_probe()));
  if (blkid_probe_set_device(probe.get(), fd, 0, 0) != 0) return {};
  blkid_probe_set_superblocks_flags(probe.get(), BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE |
                                                     BLKID_SUBLKS_LABEL | BLKID_SUBLKS_UUID |
                                                     BLKID_SUBLKS_VERSION);
  const int result = blkid_do_safeprobe(probe.get());
  const auto value_of = [&](const char* name) -> std::string {
    const char* value = "";
    if (result == 0) blkid_probe_lookup_value(probe.get(), name, &value, nullptr);
    return value;
  };
  return {.type = value_of("TYPE"),
          .usage = value_of("USAGE"),
          .label = value_of("LABEL"),
          .uuid = value_of("UUID"),
          .version = value_of("VERSION"),
          .has_external_journal = !value_of("EXT_JOURNAL").empty(),
          .is_ambiguous = result == kAmbiguous};
}

Task<bool> needs_replay(const DiskRange& volume, std::string type) {
  constexpr uint64_t kExtIncompatibleFeatures = kKiB + 0x60;
  constexpr uint32_t kExtNeedsRecovery = 4;
  constexpr uint64_t kBtrfsLogRoot = (64 * kKiB) + 0x60;
  if (type == "ext3" || type == "ext4") {
    const ByteVector features = co_await volume.read(kExtIncompatibleFeatures, sizeof(Le32));
    co_return (field_at<Le32>(features, 0) & kExtNeedsRecovery) != 0;
  }
  if (type != "btrfs") co_return false;
  const ByteVector log_root = co_await volume.read(kBtrfsLogRoot, sizeof(Le64));
  co_return !is_all_zero(log_root);
}

}  // namespace

Task<VolumeContent> identify_content(const DiskRange& volume) {
  const ByteVector boot_sector = co_await volume.read(0, kSectorSize);
  SparseCopy copy(volume);
  co_await copy.add(0, kEdgeSize);
  co_await copy.add(place_of_label(boot_sector), kPieceSize);
  co_await copy.add(std::max(kEdgeSize, volume.size - std::min(volume.size, kEdgeSize)), kEdgeSize);
  for (size_t pieces = 0; pieces != copy.piece_count() && pieces < kMaxPieces;) {
    pieces = copy.piece_count();
    const std::set<uint64_t> ends =
        co_await run_compute([&] { return ends_of_last_reads(copy.fd()); });
    for (const uint64_t end : ends) co_await copy.add(end - std::min(end, kPieceSize), kPieceSize);
  }
  VolumeContent content = co_await run_compute([&] { return probe_superblocks(copy.fd()); });
  // blkid calls it a file system, but it is only one device of a pool.
  if (content.type == kZfsMember) content.usage = "raid";
  content.needs_replay = co_await needs_replay(volume, content.type);
  co_return content;
}

// The last sector of NTFS is a copy of the first.
Task<bool> is_whole_ntfs(const DiskRange& volume) {
  const ByteVector first = co_await volume.read(0, kSectorSize);
  if (!as_text(first).substr(3).starts_with("NTFS    ")) co_return false;
  const uint64_t last_offset = field_at<Le64>(first, 40) * field_at<Le16>(first, 11);
  const ByteVector last = co_await volume.read(last_offset, kSectorSize);
  co_return last_offset != 0 && last == first;
}

Task<uint64_t> size_of_iso9660(const DiskRange& volume) {
  const ByteVector descriptor = co_await volume.read(32 * kKiB, kSectorSize);
  co_return field_at<Le32>(descriptor, 80) * field_at<Le16>(descriptor, 128);
}

}  // namespace diskport
