#include "formats/vhdx/vhdx_driver.h"

#include <nlohmann/json.hpp>

#include "formats/driver/block_tables.h"
#include "formats/vhdx/log.h"
#include "formats/vhdx/metadata.h"

namespace diskport::vhdx {
namespace {

// A BAT entry has one of these in its lowest three bits, and an offset in all but the lowest 20.
enum BlockState : uint8_t {
  kNotPresent = 0,
  kUndefined = 1,
  kZero = 2,
  kUnmapped = 3,
  kUnmappedInDraft = 5,  // Version 0.95 of the specification had this value.
  kFullyPresent = 6,
  kPartlyPresent = 7,
};

struct Image {
  static Task<Image> read(std::shared_ptr<File> stored) {
    Image image;
    image.header = co_await read_header(*stored);
    image.file = co_await replay_log(stored, image.header);
    image.has_replayed_log = image.file != stored;
    image.metadata = co_await read_regions(*image.file);
    co_return image;
  }

  Header header{};
  std::shared_ptr<File> file;  // with the log replayed
  bool has_replayed_log = false;
  Metadata metadata;
};

class VhdxLayer final : public Layer {
 public:
  VhdxLayer(const Image& image, Cache& cache)
      : file_(image.file),
        metadata_(image.metadata),
        log_{HostOffset(image.header.log_offset), image.header.log_length},
        tables_(*file_, cache) {}

  const std::string& name() const override { return file_->name(); }
  uint64_t size() const override { return metadata_.disk_size; }

  Task<Extent> map(GuestOffset offset, uint64_t length) override {
    const uint64_t chunk_size = metadata_.chunk_size();
    const Extent block = co_await tables_.map<Le64>(
        metadata_.block_entry(offset), offset.within(metadata_.block_size),
        std::min(length, chunk_size - offset.within(chunk_size)),
        [this](uint64_t entry) { return decode(entry); });
    if (block.kind != Extent::kEncoded) co_return block;

    const Extent bitmap = co_await tables_.map<Le64>(
        metadata_.bitmap_entry(offset), 0, kAlignment, [this](uint64_t entry) {
          return state_of(entry) == kFullyPresent ? stored(entry, kAlignment)
                                                  : Extent::of(Extent::kLost, kAlignment);
        });
    if (bitmap.kind != Extent::kData) co_return Extent::of(Extent::kLost, block.length);
    co_return co_await tables_.apply_bitmap(
        bitmap.host, BlockTables::BitOrder::kLeastSignificantFirst, metadata_.sector_size,
        offset.within(chunk_size), Extent::data(*file_, block.host, block.length));
  }

 private:
  static uint64_t state_of(uint64_t entry) { return entry & 7; }

  // A block that is partly present comes back as kEncoded, for map() to consult its bitmap. Without
  // a parent, Microsoft takes it as fully present.
  Extent decode(uint64_t entry) const {
    const uint64_t size = metadata_.block_size;
    switch (state_of(entry)) {
      case kNotPresent: return Extent::of(Extent::kUnallocated, size);
      case kUndefined:
      case kZero:
      case kUnmapped:
      case kUnmappedInDraft: return Extent::of(Extent::kZero, size);
      case kFullyPresent: return stored(entry, size);
      case kPartlyPresent: {
        Extent extent = stored(entry, size);
        if (extent.kind == Extent::kData && metadata_.parent) extent.kind = Extent::kEncoded;
        return extent;
      }
      default: return Extent::of(Extent::kLost, size);
    }
  }

  Extent stored(uint64_t entry, uint64_t size) const {
    const HostOffset start(align_down(entry, kAlignment));
    const HostRange block{start, size};
    if (start.value() == 0 || start.value() > kMaxReadOnlySize || block.overlaps(metadata_.bat) ||
        block.overlaps(metadata_.region) || block.overlaps(log_))
      return Extent::of(Extent::kLost, size);
    return Extent::data(*file_, start, size);
  }

  const std::shared_ptr<File> file_;
  const Metadata metadata_;
  const HostRange log_;
  BlockTables tables_;
};

class VhdxDriver final : public Driver {
 public:
  VhdxDriver()
      : Driver(
            {.name = "vhdx", .suffixes = {".vhdx", ".avhdx"}, .may_be_followed_anywhere = true}) {}

  bool recognises(ConstBytes head) const override {
    return as_text(head).starts_with(kFileSignature);
  }

  Task<ImageInfo> read_info(ImageFiles files) const override {
    const Image image = co_await Image::read(files.file);
    ImageInfo image_info = ImageInfo::of_image(image.metadata.disk_size);
    image_info.header = image;
    image_info.ids.push_back(image.header.data_write_guid.text());
    if (image.metadata.parent) image_info.set_parent(*image.metadata.parent, name());
    co_return image_info;
  }

  Task<> describe(ImageFiles files, bool /*is_being_written*/, Json& info) const override {
    const Image image = co_await Image::read(files.file);
    const std::string_view type = image.metadata.is_fixed ? "fixed" : "dynamic";
    info["cluster-size"] = image.metadata.block_size;
    info["dirty-flag"] = image.has_replayed_log;
    info["format-specific"]["type"] = name();
    Json& data = info["format-specific"]["data"];
    data["subformat"] = image.metadata.parent ? "differencing" : type;
    data["sector-size"] = image.metadata.sector_size;
    data["data-write-guid"] = image.header.data_write_guid.text();
  }

  Task<OpenedParts> open(ImageFiles files, OpenContext context) const override {
    const Image image = co_await known_header(files, Image::read(files.file));
    co_return OpenedParts::of_image(std::make_shared<VhdxLayer>(image, context.cache));
  }
};

}  // namespace

const Driver& driver() {
  static const VhdxDriver instance;
  return instance;
}

}  // namespace diskport::vhdx
