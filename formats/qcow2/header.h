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

// QEMU opens no image past these.
inline constexpr uint64_t kMaxL1Bytes = 32 * kMiB;
inline constexpr uint64_t kMaxRefcountTableBytes = 8 * kMiB;
inline constexpr uint64_t kMaxHostOffset = uint64_t{1} << 56;

enum class Encryption : uint8_t { kNone = 0, kLegacyAes = 1, kLuks = 2 };
enum class Compression : uint8_t { kZlib = 0, kZstd = 1 };

enum class ExtensionType : uint32_t {
  kEnd = 0,
  kBackingFormat = 0xe2792aca,
  kFeatureNames = 0x6803f857,
  kBitmaps = 0x23852875,
  kEncryptionHeader = 0x0537be77,
  kDataFileName = 0x44415441,
};

struct Extension {
  ExtensionType type;
  ByteVector data;
};

// The fixed fields. They lie in one sector, so a change to any number of them is atomic.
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
  // Version 3 only. For version 2 they hold what it implies.
  Be64 incompatible_features{};
  Be64 compatible_features{};
  Be64 autoclear_features{};
  Be32 refcount_order{};
  Be32 header_length{};
};
static_assert(sizeof(Fields) == Fields::kVersion3Size);

// All that the first cluster holds.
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
  // How much of the disk one L2 table maps.
  uint64_t l2_span() const { return cluster_size() / l2_entry_size() * cluster_size(); }
  HostRange l1_table() const { return {HostOffset(l1_offset), l1_entries * sizeof(Be64)}; }
  HostRange refcount_table() const {
    return {HostOffset(refcount_table_offset), refcount_table_clusters * cluster_size()};
  }
  // Whether a table may lie there: aligned, behind the header and within the file.
  bool is_valid_table(HostRange table, uint64_t file_size) const {
    return table.length == 0 ||
           (table.offset.value() != 0 && table.offset.within(cluster_size()) == 0 &&
            fits(table.offset.value(), table.length, std::min(file_size, kMaxHostOffset)));
  }

  // Empty if there is none.
  ConstBytes extension(ExtensionType type) const;
  // Puts it first, so that later changes to it stay within the first sector. Empty data removes it.
  void set_extension(ExtensionType type, ConstBytes data);
  std::optional<NamedFile> backing_file() const;
  // Returns nothing unless the image has an external data file and names it.
  std::optional<std::string> data_file_name() const;
  // Empty if the image has none.
  HostRange luks_header() const;

  ByteVector later_fields;  // from byte 104 on: the compression type, and any that are unknown
  std::vector<Extension> extensions;
  std::string backing_name;
};

// Fails on anything that would make the image unsafe to read.
Task<Header> read_header(File& file);

// Durably. The rest of the first cluster stays as it is.
Task<> write_fields(File& file, const Fields& fields);

// Lays out the first cluster anew, and leaves the sync to the caller. It refuses a change that is
// not atomic.
Task<> write_header(File& file, Header& header);

// Fails where write_header() would refuse.
Task<> require_atomic_change(File& file, Header header);

}  // namespace diskport::qcow2
