#include "formats/vma/extractor.h"

#include "formats/driver/boot_disk.h"
#include "formats/vma/cluster_set.h"
#include "formats/vma/extent_header.h"

namespace diskport::vma {
namespace {

// This limits all ClusterSets to 56 MiB, which is enough for 16 TiB of disks in any order.
constexpr size_t kMaxPagesInMemory = size_t{1} << 19;

class VmaExtractor final : public Extractor {
 public:
  VmaExtractor(File& file, Header header)
      : file_(file),
        header_(std::move(header)),
        position_(header_.size),
        listed_(header_.devices.size()),
        is_selected_(header_.devices.size()) {}

  ImageInfo image_info() const override { return parts_of(header_); }

  void select(size_t part) override {
    if (part < header_.devices.size()) {
      is_selected_[part] = true;
      needs_extents_ = true;
      return;
    }
    const ConstBytes content = as_bytes(header_.configs[part - header_.devices.size()].content);
    configs_.add({part, GuestOffset(0), content.size(), content.data()});
  }

  Task<std::optional<Batch>> next() override {
    if (!configs_.ranges.empty()) co_return std::exchange(configs_, {});
    if (!needs_extents_) co_return std::nullopt;
    ExtentHeader extent{};
    const size_t got = co_await file_.read_some(position_, writable_bytes_of(extent));
    if (got == 0) {
      require_all_listed();
      co_return std::nullopt;
    }
    const std::string_view fault = got < sizeof extent ? "is cut short" : extent.fault(header_);
    if (!fault.empty())
      report_damage(fmt::format("the extent header at offset {} {}", position_, fault));
    position_ += sizeof extent;

    // All buffers have one size, so that the memory pool can reuse each.
    Batch batch{.buffer = Buffer(kMaxExtentSize), .ranges = {}};
    const Bytes blocks = batch.buffer.bytes().first(extent.block_count * kBlockSize);
    const size_t stored = co_await file_.read_some(position_, blocks);
    if (stored < blocks.size()) report_damage("the archive ends inside an extent's data");
    position_ += stored;
    add_clusters(extent, batch);
    co_return batch;
  }

 private:
  [[noreturn]] void report_damage(std::string_view cause) const {
    fail_as<Damage>("{}: damaged: {}", file_.name(), cause);
  }

  void add_clusters(const ExtentHeader& extent, Batch& batch) {
    const uint8_t* data = batch.buffer.data();
    for (const Slot& slot : extent.slots) {
      if (slot.device == 0) continue;
      const Device& device = *header_.find_device(slot.device);
      const auto part = static_cast<size_t>(&device - header_.devices.data());
      if (slot.cluster < device.clusters()) {
        note_listed(part, slot.cluster);
      } else if (is_selected_[part] && slot.mask != 0) {
        report_damage(fmt::format("{} has more data than the header declares", device.name));
      }
      for (uint64_t block = 0; block < kBlocksPerCluster;) {
        const unsigned rest = unsigned{slot.mask} >> block;
        const bool is_stored = (rest & 1) != 0;
        const auto blocks = std::min<uint64_t>(
            is_stored ? std::countr_one(rest) : std::countr_zero(rest), kBlocksPerCluster - block);
        // What lies past the end of the device is cut off.
        const uint64_t offset =
            std::min((slot.cluster * kClusterSize) + (block * kBlockSize), device.size);
        if (is_selected_[part]) {
          batch.add({part, GuestOffset(offset), std::min(blocks * kBlockSize, device.size - offset),
                     is_stored ? data : nullptr});
        }
        if (is_stored) data += blocks * kBlockSize;
        block += blocks;
      }
    }
  }

  void note_listed(size_t part, uint64_t cluster) {
    ClusterSet& listed = listed_[part];
    pages_in_memory_ -= listed.pages_in_memory();
    if (!listed.insert(cluster))
      report_damage(
          fmt::format("cluster {} of {} is listed twice", cluster, header_.devices[part].name));
    pages_in_memory_ += listed.pages_in_memory();
    if (pages_in_memory_ > kMaxPagesInMemory) {
      fail(E2BIG, "{}: its clusters are too scattered for one pass; {} to read it through an index",
           file_.name(), Remedy::kSalvage);
    }
  }

  void require_all_listed() const {
    for (size_t part = 0; part < listed_.size(); ++part) {
      const Device& device = header_.devices[part];
      if (listed_[part].size() != device.clusters() && !device.is_vm_state())
        report_damage("the archive ends before all clusters have been listed");
    }
  }

  File& file_;
  const Header header_;
  HostOffset position_;
  // These two have an element for each device.
  std::vector<ClusterSet> listed_;
  std::vector<bool> is_selected_;
  size_t pages_in_memory_ = 0;  // of all the sets
  Batch configs_;               // The selected ones, until they have been returned.
  bool needs_extents_ = false;
};

}  // namespace

ImageInfo parts_of(const Header& header) {
  ImageInfo image_info;
  for (const Device& device : header.devices)
    image_info.parts.push_back({device.name, device.size, !device.is_vm_state()});
  for (const ConfigFile& config : header.configs) {
    image_info.parts.push_back(
        {.name = config.name, .size = config.content.size(), .is_disk = false});
  }
  const auto config = std::ranges::find(header.configs, kProxmoxConfigName, &ConfigFile::name);
  image_info.main_part =
      find_boot_disk(image_info.parts, config == header.configs.end() ? "" : config->content);
  return image_info;
}

std::unique_ptr<Extractor> make_extractor(File& file, Header header) {
  return std::make_unique<VmaExtractor>(file, std::move(header));
}

}  // namespace diskport::vma
