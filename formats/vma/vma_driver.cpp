#include "formats/vma/vma_driver.h"

#include <nlohmann/json.hpp>

#include "formats/driver/memory_layer.h"
#include "formats/vma/device_layer.h"
#include "formats/vma/extent_header.h"
#include "formats/vma/extractor.h"
#include "formats/vma/scanner.h"
#include "io/base/byte_reader.h"
#include "io/base/text.h"

namespace diskport::vma {
namespace {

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
    co_return parts_of(header);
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
