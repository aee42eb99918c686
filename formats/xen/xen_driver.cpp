#include "formats/xen/xen_driver.h"

#include <nlohmann/json.hpp>

#include "formats/block/layer.h"
#include "formats/driver/block_map.h"
#include "formats/driver/file_slice.h"
#include "formats/xen/guest.h"
#include "formats/xen/parsers.h"

namespace diskport::xen {
namespace {

// The guest's memory by physical address. The map gives each page's offset in the file.
class GuestMemory final : public Layer {
 public:
  GuestMemory(std::shared_ptr<File> file, std::shared_ptr<BlockMap> pages, const Guest& guest)
      : file_(std::move(file)),
        pages_(std::move(pages)),
        page_size_(guest.page_size()),
        size_(guest.address_span()) {}

  const std::string& name() const override { return file_->name(); }
  uint64_t size() const override { return size_; }

  Task<Extent> map(GuestOffset offset, uint64_t length) override {
    const uint64_t skip = offset.within(page_size_);
    const BlockMap::Extent found =
        co_await pages_->find(offset.value() / page_size_, divide_up(skip + length, page_size_));
    if (found.value == 0)
      co_return Extent::of(Extent::kZero, found.blocks * page_size_).subrange(skip, length);
    co_return Extent::data(*file_, HostOffset(found.value), page_size_).subrange(skip, length);
  }

 private:
  const std::shared_ptr<File> file_;
  const std::shared_ptr<BlockMap> pages_;
  const uint64_t page_size_;
  const uint64_t size_;
};

Task<Guest> read_guest(const ImageFiles& files) {
  const Buffer details = co_await files.index->read(files.scan.details, Guest::kMaxEncodedSize);
  std::optional<Guest> guest = Guest::decode(details.bytes());
  if (!guest) files.index->report_damage();
  co_return std::move(*guest);
}

class XenDriver final : public Driver {
 public:
  XenDriver() : Driver({.name = "xen", .is_archive = true, .needs_scan = true}) {}

  bool recognises(ConstBytes head) const override { return starts_with_signature(as_text(head)); }

  Task<ImageInfo> read_info(ImageFiles files) const override {
    ImageInfo image_info;
    image_info.parts.push_back({.name = "memory", .is_disk = false});
    image_info.main_part = 0;
    image_info.is_complete = files.index != nullptr;
    if (!image_info.is_complete) co_return image_info;
    const Guest guest = co_await read_guest(files);
    image_info.parts[0].size = guest.address_span();
    for (const auto& part : guest.parts)
      image_info.parts.push_back(
          {.name = part.first, .size = part.second.length, .is_disk = false});
    co_return image_info;
  }

  Task<> describe(ImageFiles files, bool /*is_being_written*/, Json& info) const override {
    const Guest guest = co_await read_guest(files);
    const Guest::Numbers& numbers = guest.numbers;
    info["format-specific"]["type"] = name();
    Json& data = info["format-specific"]["data"];
    data["layers"] = guest.layers;
    if (numbers.xen_major != 0)
      data["xen-version"] =
          fmt::format("{}.{}", numbers.xen_major.value(), numbers.xen_minor.value());
    data["guest-type"] = guest.type;
    data["page-size"] = guest.page_size();
    data["memory-size"] = numbers.pages * guest.page_size();
    data["checkpoints"] = numbers.checkpoints.value();
    data["vcpus"] = Json::array();
    for (const auto& vcpu : guest.cr3) {
      Json& entry = data["vcpus"].emplace_back();
      entry["id"] = vcpu.first;
      entry["cr3"] = vcpu.second;
    }
    data["xenstore"] = guest.xenstore;
  }

  // A checkpointed stream has no END record, so being cut short after a checkpoint is not damage.
  Task<Scan> scan(File& file, IndexFile& index, bool /*salvage*/) const override {
    Collector save(file, index);
    try {
      co_await parse_save(save);
    } catch (const CutShort& error) {
      if (!save.has_checkpoint()) save.note_damage(error.what());
    } catch (const DamagedArchive& error) {
      save.note_damage(error.what());
    }
    co_return co_await save.finish();
  }

  // A damaged save opens only for salvage. Reads of its lost pages could not be made to fail,
  // because those cannot be told from pages that the guest never had.
  Task<OpenedParts> open(ImageFiles files, OpenContext context) const override {
    const Guest guest = co_await read_guest(files);
    if (!files.scan.damage.empty() && !context.mode.salvage) {
      const bool may_be_no_save = !context.mode.was_probed && guest.numbers.pages == 0;
      const std::string other_remedy =
          may_be_no_save ? fmt::format(", or {} if it is no Xen save", Remedy::kProbeFormat) : "";
      fail_as<DamagedArchive>("{}: damaged: {}; {} to serve the pages that are there{}",
                              files.file->name(), files.scan.damage, Remedy::kSalvage,
                              other_remedy);
    }
    const auto pages = co_await BlockMap::load(files.index, files.scan.map, context.cache);
    OpenedParts opened =
        OpenedParts::of_image(std::make_shared<GuestMemory>(files.file, pages, guest));
    opened.parts[0].name = "memory";
    opened.parts[0].is_disk = false;
    for (const auto& part : guest.parts) {
      opened.parts.push_back({.name = part.first,
                              .layer = std::make_shared<FileSlice>(files.file, part.second),
                              .is_disk = false});
    }
    co_return opened;
  }
};

}  // namespace

const Driver& driver() {
  static const XenDriver instance;
  return instance;
}

}  // namespace diskport::xen
