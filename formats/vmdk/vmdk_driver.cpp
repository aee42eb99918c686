#include "formats/vmdk/vmdk_driver.h"

#include <nlohmann/json.hpp>

#include <set>

#include "formats/driver/metadata_reading.h"
#include "formats/vmdk/descriptor.h"
#include "formats/vmdk/sparse_extent.h"
#include "formats/vmdk/sparse_header.h"
#include "io/base/text.h"

namespace diskport::vmdk {
namespace {

struct Image {
  Descriptor descriptor;
  // This is set if the file is a sparse extent itself, which is then the descriptor's only one.
  std::optional<SparseLayout> own_extent;
  bool has_descriptor = true;
};

Task<Descriptor> read_descriptor_file(File& file, ConstBytes head) {
  if (!Descriptor::is_start(head))
    fail(EINVAL, "{}: it is not a VMDK; {}", file.name(), Remedy::kProbeFormat);
  ByteVector text(std::min(file.size(), kMaxDescriptorSize + 1));
  const size_t size = co_await file.read_some(HostOffset(0), text);
  if (size > kMaxDescriptorSize && text.back() != 0)
    fail_as_damaged(file, "its descriptor has over 1 MiB");
  co_return Descriptor::parse(file, as_text(text).substr(0, size));
}

Task<Image> read_image(File& file) {
  ByteVector head(kProbeSize);
  co_await file.read_some(HostOffset(0), head);
  Image image;
  if (is_sparse_extent(head)) {
    const SparseLayout layout = co_await read_layout(file);
    if (layout.descriptor.length > kMaxDescriptorSize)
      fail_as_damaged(file, "its descriptor has over 1 MiB");
    const ByteVector text = co_await read_metadata(file, layout.descriptor.offset.value(),
                                                   layout.descriptor.length, "descriptor");
    image.descriptor = Descriptor::parse(file, as_text(text));
    image.has_descriptor = !image.descriptor.values.empty() || !image.descriptor.extents.empty();
    if (!image.has_descriptor)
      image.descriptor.extents.push_back({ExtentLine::kSparse, layout.capacity});
    // An extent with no capacity only carries the descriptor. In any other, the name of the file is
    // often out of date.
    if (layout.capacity != 0 || image.descriptor.disk_size() == 0) image.own_extent = layout;
  } else {
    image.descriptor = co_await read_descriptor_file(file, head);
  }
  const std::vector<ExtentLine>& extents = image.descriptor.extents;
  if (extents.empty()) fail_as_damaged(file, "its descriptor lists no extent");
  if (image.own_extent && (extents.size() != 1 || extents.front().type != ExtentLine::kSparse))
    fail_as_damaged(file, "its embedded descriptor does not describe the file itself");
  co_return image;
}

// The extents of a descriptor, one after the other.
class VmdkLayer final : public Layer, public ExtentDecoder {
 public:
  struct Opened {
    GuestOffset start;
    ExtentLine line;
    std::shared_ptr<File> file{};
    std::shared_ptr<Layer> sparse{};
  };

  VmdkLayer(std::shared_ptr<File> descriptor, std::vector<Opened> extents)
      : descriptor_(std::move(descriptor)), extents_(std::move(extents)) {}

  const std::string& name() const override { return descriptor_->name(); }
  uint64_t size() const override {
    return extents_.back().start.value() + extents_.back().line.size;
  }

  Task<Extent> map(GuestOffset offset, uint64_t length) override {
    const Opened& extent = extent_at(offset);
    const uint64_t skip = offset - extent.start;
    length = std::min(length, extent.line.size - skip);
    switch (extent.line.type) {
      case ExtentLine::kSparse: co_return co_await extent.sparse->map(GuestOffset(skip), length);
      case ExtentLine::kFlat:
        co_return Extent::data(*extent.file, extent.line.offset + skip, length);
      case ExtentLine::kZero: co_return Extent::of(Extent::kZero, length);
      case ExtentLine::kNoAccess: break;
    }
    co_return Extent::of(Extent::kLost, length);
  }

  ExtentDecoder* decoder() override { return this; }
  Task<> decode(uint64_t token, GuestOffset offset, Bytes into) override {
    const Opened& extent = extent_at(offset);
    return extent.sparse->decoder()->decode(token, GuestOffset(offset - extent.start), into);
  }

 private:
  const Opened& extent_at(GuestOffset offset) const {
    return *std::prev(std::ranges::upper_bound(extents_, offset, {}, &Opened::start));
  }

  const std::shared_ptr<File> descriptor_;  // It is kept open for its lock.
  const std::vector<Opened> extents_;
};

class VmdkDriver final : public Driver {
 public:
  VmdkDriver()
      : Driver({.name = "vmdk", .suffixes = {".vmdk"}, .may_be_followed_anywhere = true}) {}

  bool recognises(ConstBytes head) const override {
    return as_text(head).starts_with(kHostedMagic) ||
           as_text(head).starts_with("# Disk DescriptorFile");
  }
  bool resembles(ConstBytes head) const override {
    return is_sparse_extent(head) || Descriptor::is_start(head);
  }

  // Flat extents are named NAME-flat.vmdk or NAME-f001.vmdk.
  bool names_raw_extent(std::string_view file_name) const override {
    const std::string_view stem = file_name.substr(0, file_name.rfind('.'));
    const size_t digits = stem.size() - 1 - stem.find_last_not_of("0123456789");
    return stem.ends_with("-flat") ||
           (digits >= 3 && stem.substr(0, stem.size() - digits).ends_with("-f"));
  }

  Task<ImageInfo> read_info(ImageFiles files) const override {
    const Image image = co_await read_image(*files.file);
    ImageInfo image_info = ImageInfo::of_image(image.descriptor.disk_size());
    image_info.header = image;
    image_info.is_lone_extent = !image.has_descriptor;
    image_info.may_refuse_to_open = true;  // Its extents have not been read.
    if (image.has_descriptor) image_info.ids = image.descriptor.ids();
    image_info.revision = image.descriptor.value("ddb.uuid.modification");
    if (std::optional<ParentLink> link = image.descriptor.parent())
      image_info.set_parent(std::move(*link), name());
    for (const ExtentLine& line : image.descriptor.extents) {
      if (line.has_file() && !image.own_extent) image_info.data_files.push_back(line.file_name);
      image_info.is_misread_by_qemu |= !line.has_file();  // It skips such an extent.
    }
    image_info.is_misread_by_qemu |= image_info.parent && image_info.parent->paths.empty();
    co_return image_info;
  }

  Task<> describe(ImageFiles files, bool /*is_being_written*/, Json& info) const override {
    const Image image = co_await read_image(*files.file);
    if (image.own_extent) info["cluster-size"] = image.own_extent->grain_size;
    if (!image.has_descriptor) co_return;
    info["format-specific"]["type"] = name();
    Json& data = info["format-specific"]["data"];
    data["create-type"] = image.descriptor.value("createtype");
    data["content-id"] = image.descriptor.ids().front();
    for (const ExtentLine& line : image.descriptor.extents) {
      Json& extent = data["extents"].emplace_back();
      if (line.has_file())
        extent["filename"] = image.own_extent ? files.file->name() : safe_to_quote(line.file_name);
      extent["virtual-size"] = line.size;
    }
  }

  Task<OpenedParts> open(ImageFiles files, OpenContext context) const override {
    const Image image = co_await known_header(files, read_image(*files.file));
    std::vector<VmdkLayer::Opened> extents;
    std::set<const File*> sparse_files;
    GuestOffset start;
    for (const ExtentLine& line : image.descriptor.extents) {
      VmdkLayer::Opened extent{start, line};
      if (line.has_file())
        extent.file = image.own_extent ? files.file : files.named_files->open(line.file_name);
      if (line.type == ExtentLine::kSparse) {
        if (!sparse_files.insert(extent.file.get()).second)
          fail_as_damaged(*files.file, "it lists a sparse extent twice");
        extent.sparse = co_await open_sparse_extent(extent.file, line.size, context.cache,
                                                    context.mode.salvage);
      }
      extents.push_back(std::move(extent));
      start += line.size;
    }
    if (image.own_extent) co_return OpenedParts::of_image(extents.front().sparse);
    co_return OpenedParts::of_image(std::make_shared<VmdkLayer>(files.file, std::move(extents)));
  }
};

}  // namespace

const Driver& driver() {
  static const VmdkDriver instance;
  return instance;
}

}  // namespace diskport::vmdk
