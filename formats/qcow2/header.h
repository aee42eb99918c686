#pragma once

#include <optional>

#include "formats/driver/driver.h"
#include "io/base/endian.h"
#include "io/base/host_range.h"

namespace diskport::qcow2 {

inline constexpr uint32_t kMagic = 0x514649fb;  // "QFI\xfb"

// Incompatible features.
inline constexpr uint64_t kDirty = 1;
inline constexpr uint64_t kCorrupt = 2;
inline constexpr uint64_t kExternalDataFile = 4;
inline constexpr uint64_t kHasCompressionType = 8;
inline constexpr uint64_t kExtendedL2 = 16;
// Compatible features.
inline constexpr uint64_t kLazyRefcounts = 1;
// Autoclear features.
inline constexpr uint64_t kBitmapsConsistent = 1;
inline constexpr uint64_t kRawDataFile = 2;

// QEMU opens no image with larger tables.
inline constexpr uint64_t kMaxL1Bytes = 32 * kMiB;
inline constexpr uint64_t kMaxRefcountTableBytes = 8 * kMiB;
// L1 and L2 entries have 56 bits for an offset.
inline constexpr uint64_t kMaxHostOffset = uint64_t{1} << 56;

// Extended L2 entries need clusters of at least 16 KiB, so that a subcluster is a whole sector.
inline constexpr uint32_t kMinExtendedL2ClusterBits = 14;
// Version 2 always has refcounts of 16 bits.
inline constexpr uint32_t kVersion2RefcountOrder = 4;
// Header extensions and the entries of the snapshot table and the bitmap directory are padded to a
// multiple of this many bytes.
inline constexpr uint64_t kRecordAlignment = 8;

// This is added to the offset of the L1 table while a revert overwrites that table. QEMU then
// refuses the image, in version 2 as well, which has no feature bits.
inline constexpr uint64_t kHalfRevertedMark = 'R';

enum class Encryption : uint8_t { kNone = 0, kLegacyAes = 1, kLuks = 2 };
enum class Compression : uint8_t { kZlib = 0, kZstd = 1 };

enum class ExtensionType : uint32_t {
  kEnd = 0,
  kBackingFormat = 0xe2792aca,
  kFeatureNames = 0x6803f857,
  kBitmaps = 0x23852875,
  kEncryptionHeader = 0x0537be77,
  kDataFileName = 0x44415441,
  kOrigin = 0x64706f72,  // This is diskport's own. Other programs keep it and ignore it.
};

struct Extension {
  ExtensionType type;
  ByteVector data;
};

// The header's fixed fields. They are all in the first sector, so one write changes any number of
// them atomically.
struct Fields {
  static constexpr size_t kVersion2Size = 72;
  static constexpr size_t kVersion3Size = 104;

  Be32 magic{};
  Be32 version{};
  Be64 backing_name_offset{};
  Be32 backing_name_size{};
  Be32 cluster_bits{};
  Be64 size{};
  Be32 crypt_method{};
  Be32 l1_entries{};
  Be64 l1_offset{};
  Be64 refcount_table_offset{};
  Be32 refcount_table_clusters{};
  Be32 snapshot_count{};
  Be64 snapshot_table_offset{};
  // Only version 3 stores the rest. For version 2, read_header() fills in the implied values.
  Be64 incompatible_features{};
  Be64 compatible_features{};
  Be64 autoclear_features{};
  Be32 refcount_order{};
  Be32 header_length{};
};
static_assert(sizeof(Fields) == Fields::kVersion3Size);

// Everything in the first cluster: the fixed fields, the extensions and the backing file's name.
struct Header : Fields {
  bool has_incompatible(uint64_t feature) const { return (incompatible_features & feature) != 0; }
  bool has_autoclear(uint64_t feature) const { return (autoclear_features & feature) != 0; }
  bool has_lazy_refcounts() const { return (compatible_features & kLazyRefcounts) != 0; }
  bool has_raw_data_file() const { return has_autoclear(kRawDataFile); }
  Encryption encryption() const { return static_cast<Encryption>(crypt_method.value()); }
  Compression compression() const {
    return later_fields.empty() ? Compression::kZlib : static_cast<Compression>(later_fields[0]);
  }

  uint64_t cluster_size() const { return uint64_t{1} << cluster_bits; }
  uint64_t disk_size() const { return align_down(size, kSectorSize); }
  uint64_t l2_entry_size() const { return has_incompatible(kExtendedL2) ? 16 : 8; }
  // Returns how many bytes of the disk one L2 table maps.
  uint64_t l2_span() const { return cluster_size() / l2_entry_size() * cluster_size(); }
  bool is_half_reverted() const { return l1_offset % kSectorSize == kHalfRevertedMark; }
  HostRange l1_table() const {
    return {HostOffset(l1_offset - (is_half_reverted() ? kHalfRevertedMark : 0)),
            l1_entries * sizeof(Be64)};
  }
  HostRange refcount_table() const {
    return {HostOffset(refcount_table_offset), refcount_table_clusters * cluster_size()};
  }
  // Returns whether a table may be stored in this range: aligned to a cluster, after the header and
  // within the file. An empty table is valid at any offset.
  bool is_valid_table(HostRange table, uint64_t file_size) const {
    return table.length == 0 ||
           (table.offset.value() != 0 && table.offset.within(cluster_size()) == 0 &&
            fits(table.offset.value(), table.length, std::min(file_size, kMaxHostOffset)));
  }

  // Returns the data of an extension, which is empty if the image does not have it.
  ConstBytes extension(ExtensionType type) const;
  // Adds or replaces an extension, or removes it if `data` is empty. It becomes the first
  // extension, so that later changes to it stay within the first sector.
  void set_extension(ExtensionType type, ConstBytes data);
  std::optional<NamedFile> backing_file() const;
  // Returns nothing unless the image has an external data file and names it.
  std::optional<std::string> data_file_name() const;
  // Returns where the LUKS header is stored, or an empty range if the image has none.
  HostRange luks_header() const;

  ByteVector later_fields;  // from byte 104 on: the compression type, and any that are unknown
  std::vector<Extension> extensions;
  std::string backing_name;
};

// Reads and validates the header. Fails on anything that would make the image unsafe to read.
Task<Header> read_header(File& file);

void require_not_half_reverted(const File& file, const Header& header);

// Writes the fixed fields and syncs the file. The rest of the first cluster stays as it is.
Task<> write_fields(File& file, const Fields& fields);

// Writes the whole header, and updates its length and the position of the backing file's name in
// `header`. The feature name table is dropped if the header would not fit in one sector. Fails
// without writing if the file has a header that cannot be replaced atomically. The caller syncs.
// REQUIRES: if the file has a header already, `header` has the same backing file name at the same
// offset.
Task<> write_header(File& file, Header& header);

// Replaces the backing file, atomically and durably. Fails unless all of the new header fits
// in the first sector.
Task<> replace_backing_file(File& file, const NamedFile& backing);

// Fails if write_header() would refuse this header. It writes nothing.
Task<> require_atomic_change(File& file, Header header);

}  // namespace diskport::qcow2
