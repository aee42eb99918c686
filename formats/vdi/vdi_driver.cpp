// A VDI has a header, a map with one 32-bit entry for each block of the disk, and the blocks in the
// order in which they were allocated.
#include "formats/vdi/vdi_driver.h"

#include <nlohmann/json.hpp>

#include "formats/driver/block_tables.h"
#include "formats/driver/guid.h"
#include "formats/driver/metadata_reading.h"
#include "io/base/byte_reader.h"

namespace diskport::vdi {
namespace {

constexpr uint32_t kMagic = 0xbeda107f;
constexpr uint64_t kMaxBlockSize = 256 * kMiB;
constexpr uint32_t kUnallocatedBlock = 0xffffffff;
constexpr uint32_t kZeroBlock = 0xfffffffe;

struct Header {
  enum Type : uint8_t { kDynamic = 1, kFixed = 2, kUndo = 3, kDifferencing = 4 };

  bool has_parent() const {
    return type == kUndo || type == kDifferencing || !parent_uuid.is_nil();
  }

  std::array<uint8_t, 64> banner;
  Le32 magic;
  Le16 minor_version;
  Le16 major_version;
  Le32 header_size;
  Le32 type;
  Le32 flags;
  std::array<uint8_t, 256> comment;
  Le32 map_offset;
  Le32 data_offset;
  std::array<uint8_t, 20> geometry;
  Le64 disk_size;
  Le32 block_size;
  Le32 block_prefix_size;  // Each block is preceded by this many bytes that are not data.
  Le32 blocks;
  Le32 allocated_blocks;
  Guid uuid;
  Guid modification_uuid;
  Guid parent_uuid;
  Guid parent_modification_uuid;
};
static_assert(sizeof(Header) == 456);

Task<Header> read_header(File& file) {
  const auto header = co_await read_struct<Header>(file, 0, "header");
  if (header.magic != kMagic)
    fail(EINVAL, "{}: it is not a VDI; {}", file.name(), Remedy::kProbeFormat);
  if (header.major_version != 1 || header.type < Header::kDynamic ||
      header.type > Header::kDifferencing) {
    fail(ENOTSUP,
         "{}: VDI version {} of type {} is not supported; convert it with `VBoxManage clonemedium`",
         file.name(), header.major_version.value(), header.type.value());
  }
  if (!std::has_single_bit(header.block_size.value()) || header.block_size < kSectorSize ||
      header.block_size > kMaxBlockSize || header.block_prefix_size > kMaxBlockSize)
    fail_as_damaged(file, "its block size is not a power of two from 512 bytes to 256 MiB");
  if (header.disk_size > kMaxReadOnlySize ||
      divide_up(header.disk_size, header.block_size) > header.blocks)
    fail_as_damaged(file, "its block map does not cover the disk");
  const uint64_t map_size = sizeof(Le32) * header.blocks;
  if (header.map_offset < sizeof(Header) || !is_aligned(header.map_offset, sizeof(Le32)) ||
      !fits(header.map_offset, map_size, header.data_offset))
    fail_as_damaged(file, "its block map is not between the header and the data");
  require_within(file, header.map_offset, map_size, "block map");
  co_return header;
}

class VdiLayer final : public Layer {
 public:
  VdiLayer(std::shared_ptr<File> file, const Header& header, Cache& cache)
      : file_(std::move(file)), header_(header), tables_(*file_, cache) {}

  const std::string& name() const override { return file_->name(); }
  uint64_t size() const override { return header_.disk_size; }

  Task<Extent> map(GuestOffset offset, uint64_t length) override {
    const uint64_t block = offset.value() / header_.block_size;
    return tables_.map<Le32>(HostOffset(header_.map_offset + (block * sizeof(Le32))),
                             offset.within(header_.block_size), length,
                             [this](uint32_t entry) { return decode(entry); });
  }

 private:
  Extent decode(uint32_t entry) const {
    const uint64_t size = header_.block_size;
    if (entry == kUnallocatedBlock) return Extent::of(Extent::kUnallocated, size);
    if (entry == kZeroBlock) return Extent::of(Extent::kZero, size);
    const uint64_t slot = header_.data_offset + (entry * (size + header_.block_prefix_size));
    return Extent::data(*file_, HostOffset(slot + header_.block_prefix_size), size);
  }

  const std::shared_ptr<File> file_;
  const Header header_;
  BlockTables tables_;
};

class VdiDriver final : public Driver {
 public:
  VdiDriver() : Driver({.name = "vdi", .suffixes = {".vdi"}, .may_be_followed_anywhere = true}) {}

  bool recognises(ConstBytes head) const override {
    return ByteReader(head).take<Header>().magic == kMagic;
  }

  Task<ImageInfo> read_info(ImageFiles files) const override {
    const Header header = co_await read_header(*files.file);
    ImageInfo image_info = ImageInfo::of_image(header.disk_size);
    image_info.header = header;
    image_info.ids.push_back(header.uuid.text());
    image_info.revision = header.modification_uuid.text();
    if (header.has_parent()) {
      ParentLink link;
      link.ids.push_back(header.parent_uuid.text());
      if (!header.parent_modification_uuid.is_nil())
        link.revision = header.parent_modification_uuid.text();
      image_info.set_parent(std::move(link), name());
    }
    co_return image_info;
  }

  Task<> describe(ImageFiles files, bool /*is_being_written*/, Json& info) const override {
    const Header header = co_await read_header(*files.file);
    const std::string_view type = header.type == Header::kFixed ? "fixed" : "dynamic";
    info["cluster-size"] = header.block_size.value();
    info["format-specific"]["type"] = name();
    Json& data = info["format-specific"]["data"];
    data["subformat"] = header.has_parent() ? "differencing" : type;
    data["uuid"] = header.uuid.text();
  }

  Task<OpenedParts> open(ImageFiles files, OpenContext context) const override {
    const Header header = co_await known_header(files, read_header(*files.file));
    co_return OpenedParts::of_image(std::make_shared<VdiLayer>(files.file, header, context.cache));
  }
};

}  // namespace

const Driver& driver() {
  static const VdiDriver instance;
  return instance;
}

}  // namespace diskport::vdi
