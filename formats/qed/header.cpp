#include "formats/qed/header.h"

#include <bit>
#include <climits>

#include "io/base/error.h"

namespace diskport::qed {
namespace {

constexpr uint64_t kKnownFeatures = kHasBackingFile | kNeedsCheck | kBackingIsRaw;
constexpr uint64_t kMaxHeaderBytes = 4 * kGiB;

[[noreturn]] void reject(const std::string& file_name, std::string_view cause) {
  fail(EINVAL, "{}: invalid QED header: {}; restore the image from a copy", file_name, cause);
}

bool is_power_of_two_within(uint64_t value, uint64_t low, uint64_t high) {
  return std::has_single_bit(value) && value >= low && value <= high;
}

void validate_geometry(const Header& header, const std::string& file_name) {
  if (!is_power_of_two_within(header.cluster_size, kMinClusterSize, kMaxClusterSize)) {
    reject(file_name, "the cluster size is not a power of two from 4 KiB to 64 MiB");
  }
  if (!is_power_of_two_within(header.table_size, 1, kMaxTableSize)) {
    reject(file_name, "the table size is not 1, 2, 4, 8 or 16 clusters");
  }
  if (!is_aligned(header.image_size, kSectorSize)) {
    reject(file_name, "the image size is not a multiple of 512");
  }
  if (!header.can_map(header.image_size)) {
    reject(file_name, "the image size is more than the tables can map");
  }
}

}  // namespace

void require_mappable(const Header& header, uint64_t size, const std::string& file_name) {
  if (header.can_map(size)) return;
  fail(EFBIG,
       "{}: its QED tables cannot hold {} bytes; that takes an image with a larger cluster_size or "
       "table_size",
       file_name, size);
}

Task<Header> read_header(File& file) {
  Header header;
  const size_t got = co_await file.read_some(HostOffset(0), writable_bytes_of(header));
  if (header.magic != kMagic) {
    fail(EINVAL, "{}: not a QED image; {} to have its format recognised", file.name(),
         Remedy::kProbeFormat);
  }
  if (got < sizeof header) reject(file.name(), "the file ends inside it");
  if (const uint64_t unknown = header.features & ~kKnownFeatures; unknown != 0) {
    fail(ENOTSUP,
         "{}: it uses unknown QED feature bits {:#x}; convert it with the program that "
         "wrote it",
         file.name(), unknown);
  }
  validate_geometry(header, file.name());
  if (header.header_size == 0 || header.own_clusters().length > kMaxHeaderBytes)
    reject(file.name(), "the header size is 0 or over 4 GiB");
  if (!header.is_valid_target(header.l1_table_offset, header.table_bytes(), file.size())) {
    reject(file.name(), "the L1 table is misaligned, inside the header or past the file's end");
  }
  co_return header;
}

Task<std::optional<NamedFile>> read_backing_name(File& file, const Header& header) {
  if (!header.has(kHasBackingFile) || header.backing_name_size == 0) co_return std::nullopt;
  if (header.backing_name_size >= PATH_MAX ||
      !fits(header.backing_name_offset, header.backing_name_size, header.own_clusters().length)) {
    reject(file.name(), "the backing file name is too long or lies outside the header");
  }
  ByteVector name(header.backing_name_size);
  co_await file.read(HostOffset(header.backing_name_offset), name);
  NamedFile backing;
  backing.name = std::string(as_text(name));
  if (header.has(kBackingIsRaw)) backing.format = "raw";
  co_return backing;
}

Task<> replace_backing_file(File& file, const NamedFile& backing) {
  Header header = co_await read_header(file);
  const std::string& name = backing.name.with_secrets();
  if (sizeof header + name.size() > kSectorSize)
    fail(ENAMETOOLONG, "{}: its header cannot take so long a name safely", file.name());
  header.features &= ~(kHasBackingFile | kBackingIsRaw);
  if (!name.empty())
    header.features |= kHasBackingFile | (backing.format == "raw" ? kBackingIsRaw : 0);
  header.backing_name_offset = name.empty() ? 0 : sizeof header;
  header.backing_name_size = static_cast<uint32_t>(name.size());
  ByteVector bytes;
  append(bytes, bytes_of(header));
  append(bytes, as_bytes(name));
  co_await file.write(HostOffset(0), bytes);
  co_await file.sync();
}

Task<> write_header(File& file, const Header& header) {
  co_await file.write(HostOffset(0), bytes_of(header));
  co_await file.sync();
}

}  // namespace diskport::qed
