#include "formats/vhd/vhd_driver.h"

#include <nlohmann/json.hpp>

#include "formats/driver/block_tables.h"
#include "formats/driver/file_slice.h"
#include "formats/vhd/headers.h"
#include "io/base/host_range.h"
#include "io/base/text.h"

namespace diskport::vhd {
namespace {

class DynamicLayer final : public Layer {
 public:
  DynamicLayer(std::shared_ptr<File> file, const Footer& footer, const DynamicHeader& header,
               Cache& cache)
      : file_(std::move(file)),
        size_(footer.disk_size()),
        block_size_(header.block_size),
        bitmap_size_(header.bitmap_size()),
        bit_order_(footer.has_reversed_bitmaps() ? BlockTables::BitOrder::kLeastSignificantFirst
                                                 : BlockTables::BitOrder::kMostSignificantFirst),
        bat_(header.bat_offset),
        metadata_{{{HostOffset(0), sizeof footer},
                   {HostOffset(footer.header_offset), sizeof header},
                   {bat_, divide_up(size_, block_size_) * sizeof(Be32)}}},
        tables_(*file_, cache),
        bitmaps_(*file_, cache, kSectorSize) {}

  const std::string& name() const override { return file_->name(); }
  uint64_t size() const override { return size_; }

  // The bitmap counts even without a parent, since Xen leaves old data in unwritten sectors.
  Task<Extent> map(GuestOffset offset, uint64_t length) override {
    const uint64_t skip = offset.within(block_size_);
    const Extent stored =
        co_await tables_.map<Be32>(bat_ + (offset.value() / block_size_ * sizeof(Be32)), skip,
                                   length, [this](uint32_t entry) { return decode(entry); });
    if (stored.kind != Extent::kData) co_return stored;
    const HostOffset bitmap(stored.host.value() - skip - bitmap_size_);
    co_return co_await bitmaps_.apply_bitmap(bitmap, bit_order_, kSectorSize, skip,
                                             stored.subrange(0, block_size_ - skip));
  }

 private:
  Extent decode(uint32_t entry) const {
    if (entry == kUnallocatedBlock) return Extent::of(Extent::kUnallocated, block_size_);
    const HostOffset start(entry * kSectorSize);
    const HostRange block{start, bitmap_size_ + block_size_};
    const auto overlaps_block = [&](const HostRange& range) { return range.overlaps(block); };
    if (std::ranges::any_of(metadata_, overlaps_block))
      return Extent::of(Extent::kLost, block_size_);
    return Extent::data(*file_, start + bitmap_size_, block_size_);
  }

  const std::shared_ptr<File> file_;
  const uint64_t size_;
  const uint64_t block_size_;
  const uint64_t bitmap_size_;
  const BlockTables::BitOrder bit_order_;
  const HostOffset bat_;
  const std::array<HostRange, 3> metadata_;
  BlockTables tables_;
  BlockTables bitmaps_;
};

class VhdDriver final : public Driver {
 public:
  VhdDriver()
      : Driver({.name = "vpc",
                .alias = "vhd",
                .suffixes = {".vhd", ".avhd", ".vpc", ".vhdfixed"},
                .has_footer = true,
                .may_be_followed_anywhere = true}) {}

  bool recognises(ConstBytes head) const override {
    return as_text(head).starts_with(kFooterCookie);
  }
  bool recognises_footer(ConstBytes tail) const override { return footer_in(tail).has_value(); }

  Task<ImageInfo> read_info(ImageFiles files) const override {
    const std::optional<Footer> footer = co_await read_footer(*files.file);
    if (!footer) co_return ImageInfo::of_image(File::kUnknownSize);
    ImageInfo image_info = ImageInfo::of_image(footer->disk_size());
    image_info.header = footer;
    image_info.ids.push_back(uuid_text(footer->uuid));
    image_info.is_misread_by_qemu = footer->is_misread_by_qemu();
    if (footer->type != Footer::kDifferencing) co_return image_info;
    const DynamicHeader header = co_await read_dynamic_header(*files.file, *footer);
    ParentLink link = co_await read_parent_link(*files.file, header);
    // That is how Xen marks a raw parent.
    if (footer->is_of_xen() && is_all_zero(header.parent_uuid) && !link.paths.empty()) {
      std::ranges::replace(link.paths.front(), '\\', '/');
      image_info.backing = {link.paths.front(), "raw"};
    } else {
      image_info.set_parent(std::move(link), name());
    }
    co_return image_info;
  }

  Task<> describe(ImageFiles files, bool /*is_being_written*/, Json& info) const override {
    const std::optional<Footer> footer = co_await read_footer(*files.file);
    if (!footer) co_return;
    std::string_view subformat = "fixed";
    if (footer->type != Footer::kFixed) {
      const DynamicHeader header = co_await read_dynamic_header(*files.file, *footer);
      info["cluster-size"] = header.block_size.value();
      subformat = footer->type == Footer::kDynamic ? "dynamic" : "differencing";
    }
    info["format-specific"]["type"] = name();
    Json& data = info["format-specific"]["data"];
    data["subformat"] = subformat;
    data["creator"] = trimmed(up_to_nul(as_text(footer->creator)));
    data["uuid"] = uuid_text(footer->uuid);
  }

  Task<OpenedParts> open(ImageFiles files, OpenContext context) const override {
    const std::optional<Footer> footer = co_await known_header(files, read_footer(*files.file));
    if (!footer) fail_as_damaged(*files.file, "its end cannot be found");
    if (footer->type == Footer::kFixed) {
      const HostRange disk{HostOffset(0), footer->disk_size()};
      co_return OpenedParts::of_image(std::make_shared<FileSlice>(files.file, disk));
    }
    const DynamicHeader header = co_await read_dynamic_header(*files.file, *footer);
    co_await require_not_encrypted(*files.file, header);
    const bool is_unfinished = co_await has_zeroed_end(*files.file, *footer, header);
    if (is_unfinished && !context.mode.salvage) {
      fail_as<DamagedArchive>(
          "{}: damaged: it ends in zeros, as an unfinished download does; use a complete copy, or "
          "{} to take it as it is",
          files.file->name(), Remedy::kSalvage);
    }
    co_return OpenedParts::of_image(
        std::make_shared<DynamicLayer>(files.file, *footer, header, context.cache));
  }
};

}  // namespace

const Driver& driver() {
  static const VhdDriver instance;
  return instance;
}

}  // namespace diskport::vhd
