#pragma once

#include <optional>

#include "formats/driver/driver.h"
#include "io/base/endian.h"
#include "io/base/host_range.h"

namespace diskport::qed {

inline constexpr uint32_t kMagic = 0x00444551;  // "QED\0"

inline constexpr uint64_t kHasBackingFile = 1;
inline constexpr uint64_t kNeedsCheck = 2;
inline constexpr uint64_t kBackingIsRaw = 4;  // BACKING_FORMAT_NO_PROBE

inline constexpr uint64_t kMinClusterSize = 4 * kKiB;
inline constexpr uint64_t kMaxClusterSize = 64 * kMiB;
inline constexpr uint64_t kMaxTableSize = 16;  // in clusters
inline constexpr uint64_t kMaxImageSize = uint64_t{1} << 62;

// Table entries that are not offsets.
inline constexpr uint64_t kUnallocated = 0;
inline constexpr uint64_t kZeroCluster = 1;  // in L2 tables only

struct Header {
  uint64_t table_bytes() const { return uint64_t{cluster_size} * table_size; }
  uint64_t table_entries() const { return table_bytes() / sizeof(Le64); }
  // How much of the disk one L2 table maps.
  uint64_t l2_span() const { return table_entries() * cluster_size; }
  bool can_map(uint64_t size) const {
    return size <= kMaxImageSize && divide_up(size, l2_span()) <= table_entries();
  }
  // The clusters of the header itself, including the backing file's name.
  HostRange own_clusters() const { return {HostOffset(0), uint64_t{cluster_size} * header_size}; }
  HostRange l1_table() const { return {HostOffset(l1_table_offset), table_bytes()}; }
  bool has(uint64_t feature) const { return (features & feature) != 0; }

  // Whether a table entry may point to `length` bytes at `offset`.
  bool is_valid_target(uint64_t offset, uint64_t length, uint64_t file_size) const {
    return is_aligned(offset, cluster_size) && offset >= own_clusters().length &&
           fits(offset, length, file_size);
  }

  Le32 magic{};
  Le32 cluster_size{};
  Le32 table_size{};   // in clusters
  Le32 header_size{};  // in clusters
  Le64 features{};
  Le64 compat_features{};
  Le64 autoclear_features{};
  Le64 l1_table_offset{};
  Le64 image_size{};
  Le32 backing_name_offset{};
  Le32 backing_name_size{};
};
static_assert(sizeof(Header) == 64);

// Fails unless the tables can map a disk of this size.
void require_mappable(const Header& header, uint64_t size, const std::string& file_name);

// Fails unless the header is valid and all its features are known.
Task<Header> read_header(File& file);
Task<std::optional<NamedFile>> read_backing_name(File& file, const Header& header);
// Replaces the backing file, atomically and durably. Fails unless its name fits in the first
// sector.
Task<> replace_backing_file(File& file, const NamedFile& backing);
// Writes the header and syncs the file.
Task<> write_header(File& file, const Header& header);

}  // namespace diskport::qed
