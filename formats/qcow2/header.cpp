#include "formats/qcow2/header.h"

#include <algorithm>
#include <bit>

#include "io/base/byte_reader.h"
#include "io/base/error.h"
#include "io/base/text.h"

namespace diskport::qcow2 {
namespace {

constexpr uint64_t kKnownIncompatible =
    kDirty | kCorrupt | kExternalDataFile | kHasCompressionType | kExtendedL2;
constexpr uint32_t kMaxBackingNameSize = 1023;
constexpr uint32_t kMinClusterBits = 9;
constexpr uint32_t kMaxClusterBits = 21;  // QEMU's limit
constexpr uint32_t kMaxRefcountOrder = 6;
constexpr uint64_t kMaxLuksHeaderBytes = 16 * kMiB;

// An entry of the feature name table.
struct FeatureName {
  static constexpr uint8_t kIncompatible = 0;

  uint8_t type;
  uint8_t bit;
  std::array<uint8_t, 46> name;
};
static_assert(sizeof(FeatureName) == 48);

void require_valid_header(bool holds, const File& file, std::string_view cause) {
  if (holds) return;
  fail(EINVAL, "{}: invalid qcow2 header: {}; restore the image from a copy", file.name(), cause);
}

// Reads the fixed fields, and validates those that are needed to read the rest of the first
// cluster.
Task<Fields> read_fields(File& file) {
  Fields fields;
  const size_t got = co_await file.read_some(HostOffset(0), writable_bytes_of(fields));
  if (fields.magic != kMagic) {
    fail(EINVAL, "{}: not a qcow2 image; {} to have its format recognised", file.name(),
         Remedy::kProbeFormat);
  }
  require_valid_header(got >= Fields::kVersion2Size, file, "the file ends inside it");
  if (fields.version != 2 && fields.version != 3) {
    fail(ENOTSUP, "{}: qcow version {} is not supported; convert it to qcow2 with qemu-img",
         file.name(), fields.version.value());
  }
  if (fields.version == 2) {
    zero_bytes(writable_bytes_of(fields).subspan(Fields::kVersion2Size));
    fields.refcount_order = kVersion2RefcountOrder;
    fields.header_length = Fields::kVersion2Size;
  } else {
    require_valid_header(fields.header_length >= Fields::kVersion3Size, file,
                         "it is too short for version 3");
  }
  require_valid_header(
      fields.cluster_bits >= kMinClusterBits && fields.cluster_bits <= kMaxClusterBits, file,
      "the cluster size is not between 512 bytes and 2 MiB");
  co_return fields;
}

// The extensions end at an end marker, or else with `area`.
void parse_extensions(const File& file, ConstBytes area, Header& header) {
  ByteReader reader(area);
  while (reader.remaining() >= 2 * sizeof(Be32)) {
    const auto type = static_cast<ExtensionType>(reader.take<Be32>().value());
    const uint32_t length = reader.take<Be32>();
    if (type == ExtensionType::kEnd) return;
    const ConstBytes data = reader.take(length);
    require_valid_header(reader.ok(), file, "a header extension is too long");
    reader.take(std::min(align_up(length, kRecordAlignment) - length, reader.remaining()));
    header.extensions.push_back({type, ByteVector(data.begin(), data.end())});
  }
}

// Parses what follows the fixed fields. `stored` is as much of the first cluster as the file has.
void parse_first_cluster(const File& file, ConstBytes stored, Header& header) {
  require_valid_header(header.header_length <= stored.size(), file,
                       "it is longer than a cluster or the file");
  uint64_t extensions_end = stored.size();
  if (header.backing_name_offset != 0) {
    require_valid_header(
        header.backing_name_size <= kMaxBackingNameSize &&
            header.backing_name_offset >= header.header_length &&
            fits(header.backing_name_offset, header.backing_name_size, stored.size()),
        file, "the backing file name is too long or lies outside it");
    extensions_end = header.backing_name_offset;
    header.backing_name = as_text(stored.subspan(extensions_end, header.backing_name_size));
  }
  if (header.version == 3) {
    append(header.later_fields, stored.first(header.header_length).subspan(sizeof(Fields)));
  }
  parse_extensions(file, stored.first(extensions_end).subspan(header.header_length), header);
}

void require_known_features(const File& file, const Header& header) {
  const uint64_t unknown = header.incompatible_features & ~kKnownIncompatible;
  if (unknown == 0) return;
  const int bit = std::countr_zero(unknown);
  std::string name;
  for (const auto& feature :
       array_in<FeatureName>(header.extension(ExtensionType::kFeatureNames))) {
    if (feature.type != FeatureName::kIncompatible || feature.bit != bit) continue;
    name = fmt::format(" (\"{}\")", up_to_nul(as_text(feature.name)));
  }
  fail(ENOTSUP,
       "{}: it uses the unknown incompatible qcow2 feature bit {}{}; convert it with the "
       "program that wrote it",
       file.name(), bit, name);
}

void validate(const File& file, const Header& header) {
  // This comes first, because an unknown feature may change what the other fields mean.
  require_known_features(file, header);
  require_valid_header(header.luks_header().length <=
                           (header.encryption() == Encryption::kLuks ? kMaxLuksHeaderBytes : 0),
                       file, "the encryption header is too large or out of place");
  require_valid_header(header.refcount_order <= kMaxRefcountOrder, file,
                       "refcounts are wider than 64 bits");
  require_valid_header(header.crypt_method <= static_cast<uint32_t>(Encryption::kLuks), file,
                       "the encryption method is unknown");
  require_valid_header(header.compression() <= Compression::kZstd, file,
                       "the compression type is unknown");
  require_valid_header(
      header.has_incompatible(kHasCompressionType) == (header.compression() != Compression::kZlib),
      file, "the compression type contradicts its feature bit");
  require_valid_header(
      !header.has_incompatible(kExtendedL2) || header.cluster_bits >= kMinExtendedL2ClusterBits,
      file, "extended L2 entries need clusters of at least 16 KiB");
  require_valid_header(!header.has_raw_data_file() || (header.has_incompatible(kExternalDataFile) &&
                                                       header.backing_name.empty()),
                       file, "data_file_raw needs a data file and no backing file");
  require_valid_header(header.l1_table().length <= kMaxL1Bytes, file,
                       "the L1 table is larger than 32 MiB");
  require_valid_header(divide_up(header.disk_size(), header.l2_span()) <= header.l1_entries, file,
                       "the L1 table is too small for the disk");
  require_valid_header(header.is_valid_table(header.l1_table(), file.size()), file,
                       "the L1 table is misaligned or past the file's end");
  require_valid_header(header.refcount_table().length <= kMaxRefcountTableBytes, file,
                       "the refcount table is larger than 8 MiB");
}

// Returns the bytes of the fixed fields that this version stores.
ConstBytes stored_form(const Fields& fields) {
  return bytes_of(fields).first(fields.version == 2 ? Fields::kVersion2Size
                                                    : Fields::kVersion3Size);
}

// Returns all of the header that precedes the backing file's name, and sets header_length. The
// fixed fields are left as zeros, since some of them depend on the layout.
ByteVector lay_out(Header& header) {
  ByteVector bytes(stored_form(header).size());
  append(bytes, header.later_fields);
  header.header_length = static_cast<uint32_t>(bytes.size());
  for (const Extension& extension : header.extensions) {
    append(bytes, bytes_of(Be32(static_cast<uint32_t>(extension.type))));
    append(bytes, bytes_of(Be32(static_cast<uint32_t>(extension.data.size()))));
    append(bytes, extension.data);
    bytes.resize(bytes.size() +
                 (align_up(extension.data.size(), kRecordAlignment) - extension.data.size()));
  }
  bytes.resize(bytes.size() + (2 * sizeof(Be32)));  // the end marker
  return bytes;
}

}  // namespace

ConstBytes Header::extension(ExtensionType type) const {
  const auto found = std::ranges::find(extensions, type, &Extension::type);
  return found == extensions.end() ? ConstBytes() : ConstBytes(found->data);
}

void Header::set_extension(ExtensionType type, ConstBytes data) {
  std::erase_if(extensions, [type](const Extension& other) { return other.type == type; });
  if (!data.empty()) extensions.insert(extensions.begin(), {type, {data.begin(), data.end()}});
}

std::optional<std::string> Header::data_file_name() const {
  const ConstBytes name = extension(ExtensionType::kDataFileName);
  if (!has_incompatible(kExternalDataFile) || name.empty()) return std::nullopt;
  return std::string(as_text(name));
}

std::optional<NamedFile> Header::backing_file() const {
  if (backing_name.empty()) return std::nullopt;
  return NamedFile{backing_name, std::string(as_text(extension(ExtensionType::kBackingFormat)))};
}

HostRange Header::luks_header() const {
  ByteReader reader(extension(ExtensionType::kEncryptionHeader));
  const HostOffset offset(reader.take<Be64>());
  return {offset, reader.take<Be64>()};
}

Task<Header> read_header(File& file) {
  Header header;
  static_cast<Fields&>(header) = co_await read_fields(file);
  const Buffer cluster(header.cluster_size());
  const size_t got = co_await file.read_some(HostOffset(0), cluster.bytes());
  parse_first_cluster(file, cluster.bytes().first(got), header);
  validate(file, header);
  co_return header;
}

void require_not_half_reverted(const File& file, const Header& header) {
  if (!header.is_half_reverted()) return;
  fail_as<Damage>(
      "{}: a revert to a snapshot was interrupted, so its disk is a mixture; revert it again",
      file.name());
}

Task<> write_fields(File& file, const Fields& fields) {
  co_await file.write(HostOffset(0), stored_form(fields));
  co_await file.sync();
}

namespace {

// What write_header() has to write.
struct HeaderPlan {
  ByteVector start;                // the new start of the file
  bool writes_name_first = false;  // whether the backing file's name needs a write of its own
};

// Only a write of one sector is atomic. The plan therefore switches from the old header to the new
// one by changing the first sector alone, and fails if that is not possible.
Task<HeaderPlan> plan_header(File& file, Header& header) {
  ByteVector bytes = lay_out(header);
  if (bytes.size() + header.backing_name.size() > kSectorSize) {
    // Feature names only improve error messages, and QEMU adds them again, so they are dropped to
    // make room.
    header.set_extension(ExtensionType::kFeatureNames, {});
    bytes = lay_out(header);
  }
  ByteVector stored(bytes.size());
  co_await file.read_some(HostOffset(0), stored);
  // A file that is being created has no header that a crash could damage.
  const bool has_old_header = ByteReader(stored).take<Be32>() == kMagic;
  // Extensions may reach past the first sector, as long as the bytes there stay the same.
  const bool changes_later_sectors =
      has_old_header && bytes.size() > kSectorSize &&
      !std::equal(bytes.begin() + kSectorSize, bytes.end(), stored.begin() + kSectorSize);

  // A name that does not fit in the first sector is written before the switch, while the old header
  // is still in force. It stays where it is if the new header does not reach that far. Otherwise it
  // goes after both the new header and the old name.
  const uint64_t old_offset = header.backing_name_offset;
  const uint64_t name_size = header.backing_name.size();
  const bool writes_name_first =
      has_old_header && name_size != 0 && bytes.size() + name_size > kSectorSize;
  uint64_t name_offset = bytes.size();
  if (writes_name_first) {
    const uint64_t first_unused = std::max(kSectorSize, bytes.size());
    name_offset =
        old_offset >= first_unused ? old_offset : std::max(first_unused, old_offset + name_size);
  }
  if (changes_later_sectors || name_offset + name_size > header.cluster_size() ||
      name_size > kMaxBackingNameSize) {
    fail(
        ENAMETOOLONG,
        "{}: its header is too long to take that safely; use shorter file names or larger clusters",
        file.name());
  }
  if (!writes_name_first) append(bytes, as_bytes(header.backing_name));
  header.backing_name_offset = name_size == 0 ? 0 : name_offset;
  header.backing_name_size = static_cast<uint32_t>(name_size);
  // The fixed fields are filled in last, now that they say where the name is.
  copy_bytes(stored_form(header), bytes);
  co_return HeaderPlan{std::move(bytes), writes_name_first};
}

}  // namespace

Task<> require_atomic_change(File& file, Header header) { co_await plan_header(file, header); }

Task<> replace_backing_file(File& file, const NamedFile& backing) {
  Header header = co_await read_header(file);
  header.backing_name = backing.name.with_secrets();
  header.set_extension(ExtensionType::kBackingFormat, as_bytes(backing.format));
  const HeaderPlan plan = co_await plan_header(file, header);
  if (plan.writes_name_first)
    fail(ENAMETOOLONG, "{}: its header is too long to take another name safely", file.name());
  co_await file.write(HostOffset(0), plan.start);
  co_await file.sync();
}

Task<> write_header(File& file, Header& header) {
  const HeaderPlan plan = co_await plan_header(file, header);
  if (plan.writes_name_first) {
    // The name must be durable before the header that points to it.
    co_await file.write(HostOffset(header.backing_name_offset), as_bytes(header.backing_name));
    co_await file.sync();
  }
  co_await file.write(HostOffset(0), plan.start);
}

}  // namespace diskport::qcow2
