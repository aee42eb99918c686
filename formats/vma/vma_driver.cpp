#include "formats/vma/vma_driver.h"

#include <nlohmann/json.hpp>

#include "formats/block/layer.h"
#include "formats/driver/block_map.h"
#include "formats/driver/memory_layer.h"
#include "formats/vma/cluster_entry.h"
#include "formats/vma/extent_header.h"
#include "formats/vma/extractor.h"
#include "formats/vma/header.h"
#include "formats/vma/scanner.h"
#include "io/base/byte_reader.h"
#include "io/base/text.h"

namespace diskport::vma {
namespace {

// One disk of an archive.
class DeviceLayer final : public Layer {
 public:
  // `is_undamaged` says that the scan found no damage.
  DeviceLayer(std::shared_ptr<File> file, std::shared_ptr<BlockMap> clusters, Device device,
              bool is_undamaged)
      : file_(std::move(file)),
        clusters_(std::move(clusters)),
        device_(std::move(device)),
        name_(file_->name() + "/" + device_.name),
        unlisted_(is_undamaged && device_.is_vm_state() ? Extent::kZero : Extent::kLost) {}

  const std::string& name() const override { return name_; }
  uint64_t size() const override { return device_.size; }
  Task<Extent> map(GuestOffset offset, uint64_t length) override;

 private:
  const std::shared_ptr<File> file_;
  const std::shared_ptr<BlockMap> clusters_;
  const Device device_;
  const std::string name_;
  // The kind of a cluster that no extent lists. Only the RAM state may leave clusters out.
  const Extent::Kind unlisted_;
};

Task<Extent> DeviceLayer::map(GuestOffset offset, uint64_t length) {
  const uint64_t skip = offset.within(kClusterSize);
  const BlockMap::Extent found =
      co_await clusters_->find(cluster_key(device_.id, offset.value() / kClusterSize),
                               divide_up(skip + length, kClusterSize));
  if (found.value <= kUntrusted) {
    Extent extent = Extent::of(Extent::kLost, found.blocks * kClusterSize);
    if (found.value == kAllZeros) extent.kind = Extent::kZero;
    if (found.value == kUnlisted) extent.kind = unlisted_;
    co_return extent.subrange(skip, length);
  }

  const StoredCluster cluster = StoredCluster::unpack(found.value);
  const uint64_t block = skip / kBlockSize;
  const unsigned mask_from_block = unsigned{cluster.mask} >> block;
  const auto stored_blocks = static_cast<uint64_t>(std::countr_one(mask_from_block));
  if (stored_blocks == 0) {
    const unsigned cluster_end = 1U << (kBlocksPerCluster - block);
    const auto zero_blocks = static_cast<uint64_t>(std::countr_zero(mask_from_block | cluster_end));
    co_return Extent::of(Extent::kZero, zero_blocks * kBlockSize)
        .subrange(skip % kBlockSize, length);
  }
  const auto blocks_before =
      static_cast<uint64_t>(std::popcount(cluster.mask) - std::popcount(mask_from_block));
  co_return Extent::data(*file_, cluster.offset + (blocks_before * kBlockSize),
                         stored_blocks * kBlockSize)
      .subrange(skip % kBlockSize, length);
}

// The copy in the index is preferred. It needs no decompression, and can be read even if a
// compressed archive is damaged just after its header.
Task<Header> header_of(const ImageFiles& files) {
  ByteVector bytes;
  if (files.index) {
    const Buffer copy = co_await files.index->read(files.scan.details);
    append(bytes, copy.bytes());
  } else {
    bytes = co_await read_header_bytes(*files.file);
  }
  co_return parse_header(*files.file, std::move(bytes));
}

class VmaDriver final : public Driver {
 public:
  VmaDriver()
      : Driver({.name = "vma",
                .suffixes = {".vma"},
                .is_archive = true,
                .needs_scan = true,
                .can_extract = true,
                .part_prefix = "drive-"}) {}

  bool recognises(ConstBytes head) const override {
    return ByteReader(head).take<Be32>() == kMagic;
  }

  Task<ImageInfo> read_info(ImageFiles files) const override {
    const Header header = co_await header_of(files);
    ImageInfo image_info = parts_of(header);
    image_info.backup_time = static_cast<int64_t>(header.created);
    co_return image_info;
  }

  Task<> describe(ImageFiles files, bool /*is_being_written*/, Json& info) const override {
    const Header header = co_await header_of(files);
    info["format-specific"]["type"] = name();
    info["format-specific"]["data"]["uuid"] = uuid_text(header.uuid);
    info["format-specific"]["data"]["date-sec"] = header.created;
  }

  Task<Scan> scan(File& file, IndexFile& index, bool salvage) const override {
    return scan_extents(file, index, salvage);
  }
  uint64_t max_record_size() const override { return kMaxExtentSize; }

  Task<OpenedParts> open(ImageFiles files, OpenContext context) const override {
    const Header header = co_await header_of(files);
    const auto clusters = co_await BlockMap::load(files.index, files.scan.map, context.cache);
    OpenedParts opened;
    opened.main_part = parts_of(header).main_part;
    for (const Device& device : header.devices) {
      opened.parts.push_back(
          {device.name,
           std::make_shared<DeviceLayer>(files.file, clusters, device, files.scan.damage.empty()),
           !device.is_vm_state()});
    }
    for (const ConfigFile& config : header.configs) {
      const std::string full_name = files.file->name() + "/" + config.name;
      opened.parts.push_back({.name = config.name,
                              .layer = std::make_shared<MemoryLayer>(full_name, config.content),
                              .is_disk = false});
    }
    co_return opened;
  }

  Task<std::unique_ptr<Extractor>> extract(File& file) const override {
    ByteVector bytes = co_await read_header_bytes(file);
    co_return make_extractor(file, parse_header(file, std::move(bytes)));
  }
};

}  // namespace

const Driver& driver() {
  static const VmaDriver instance;
  return instance;
}

}  // namespace diskport::vma
