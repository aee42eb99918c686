#include "formats/vma/header.h"

#include <openssl/evp.h>

#include <set>

#include "formats/driver/driver.h"
#include "io/base/byte_reader.h"
#include "io/base/c_handle.h"
#include "io/base/error.h"
#include "io/base/text.h"

namespace diskport::vma {
namespace {

constexpr size_t kMaxNameSize = 255;
// This is a little more than a header takes with every name and configuration at its largest.
constexpr uint64_t kMaxHeaderSize = 49 * kMiB;
constexpr uint64_t kMaxDeviceSize = kClusterSize << 32;

struct StoredDevice {
  Be32 name;
  Be32 reserved;
  Be64 size;
  std::array<uint8_t, 16> reserved_too;
};

struct StoredHeader {
  Be32 magic;
  Be32 version;
  Uuid uuid;
  Be64 created;
  Md5 md5;
  Be32 blobs_offset;
  Be32 blobs_size;
  Be32 header_size;
  std::array<uint8_t, 1984> reserved;
  std::array<Be32, kHeaderSlots> config_names;
  std::array<Be32, kHeaderSlots> config_contents;
  Be32 reserved_too;
  std::array<StoredDevice, kHeaderSlots> devices;
};
static_assert(sizeof(StoredHeader) == 12288);

[[noreturn]] void reject(const File& file, std::string_view cause) {
  fail_as<DamagedArchive>("{}: invalid VMA header: {}; use another copy of the backup", file.name(),
                          cause);
}

class Blobs {
 public:
  Blobs(const File& file, ConstBytes bytes) : file_(file), bytes_(bytes) {}

  std::string content_at(uint32_t offset) const {
    ByteReader reader(bytes_);
    reader.take(offset);
    const std::string_view content = reader.take_text(reader.take<Le16>());
    if (offset == 0 || !reader.ok()) reject(file_, "a name or configuration lies outside it");
    return std::string(content);
  }

  // Names become export names, so each must be unique and not empty.
  std::string name_at(uint32_t offset) {
    std::string name(up_to_nul(content_at(offset)));
    if (name.empty() || name.size() > kMaxNameSize || !names_.insert(name).second) {
      reject(file_, "a part's name is empty, too long or used twice");
    }
    return name;
  }

 private:
  const File& file_;
  ConstBytes bytes_;
  std::set<std::string> names_;
};

Header parse(const File& file, const StoredHeader& stored, ConstBytes whole) {
  Header header;
  header.uuid = stored.uuid;
  header.created = stored.created;
  header.size = stored.header_size;
  Blobs blobs(file, whole.subspan(stored.blobs_offset, stored.blobs_size));
  for (size_t id = 1; id < kHeaderSlots; ++id) {
    const StoredDevice& device = stored.devices[id];
    if (device.name == 0) continue;
    if (device.size > kMaxDeviceSize) reject(file, "a disk is larger than the format can hold");
    header.devices.push_back({static_cast<uint8_t>(id), blobs.name_at(device.name), device.size});
  }
  for (size_t slot = 0; slot < kHeaderSlots; ++slot) {
    if (stored.config_names[slot] == 0) continue;
    header.configs.push_back(
        {blobs.name_at(stored.config_names[slot]), blobs.content_at(stored.config_contents[slot])});
  }
  return header;
}

}  // namespace

Task<ByteVector> read_header_bytes(File& file) {
  ByteVector whole(sizeof(StoredHeader));
  size_t got = co_await file.read_some(HostOffset(0), whole);
  const auto stored = ByteReader(whole).take<StoredHeader>();
  if (got == whole.size() && stored.header_size > got && stored.header_size <= kMaxHeaderSize) {
    whole.resize(stored.header_size);
    got += co_await file.read_some(HostOffset(got), Bytes(whole).subspan(got));
  }
  whole.resize(got);
  co_return whole;
}

Header parse_header(const File& file, ByteVector whole) {
  if (ByteReader(whole).take<Be32>() != kMagic) {
    fail(EINVAL, "{}: not a VMA archive; {} to have its format recognised", file.name(),
         Remedy::kProbeFormat);
  }
  if (whole.size() < sizeof(StoredHeader)) reject(file, "the file ends inside it");
  const auto stored = ByteReader(whole).take<StoredHeader>();
  if (stored.version != 1)
    reject(file, fmt::format("version {} is unknown", stored.version.value()));
  if (stored.header_size < sizeof stored || stored.header_size > kMaxHeaderSize ||
      !fits(stored.blobs_offset, stored.blobs_size, stored.header_size)) {
    reject(file, "its sizes are impossible");
  }
  if (whole.size() < stored.header_size) reject(file, "the file ends inside it");
  zero_bytes(Bytes(whole).subspan(offsetof(StoredHeader, md5), sizeof(Md5)));
  if (md5_of(whole) != stored.md5) reject(file, "its MD5 checksum is wrong");
  return parse(file, stored, whole);
}

Md5 md5_of(ConstBytes bytes) {
  // Fetched once: looking it up costs more than hashing an extent header.
  static const CHandle<EVP_MD, EVP_MD_free> algorithm(EVP_MD_fetch(nullptr, "MD5", "-fips"));
  Md5 digest{};
  if (!algorithm || EVP_Digest(bytes.data(), bytes.size(), digest.data(), nullptr, algorithm.get(),
                               nullptr) != 1) {
    fail(ENOTSUP, "this OpenSSL offers no MD5, which VMA archives need");
  }
  return digest;
}

}  // namespace diskport::vma
