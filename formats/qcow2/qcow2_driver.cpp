#include "formats/qcow2/qcow2_driver.h"

#include "formats/qcow2/description.h"
#include "formats/qcow2/edit/check.h"
#include "formats/qcow2/edit/create.h"
#include "formats/qcow2/edit/resize.h"
#include "formats/qcow2/header.h"
#include "formats/qcow2/open.h"
#include "io/base/byte_reader.h"

namespace diskport::qcow2 {
namespace {

class Qcow2Driver final : public Driver {
 public:
  std::string_view name() const override { return "qcow2"; }
  bool recognises(ConstBytes head) const override {
    return ByteReader(head).take<Be32>() == kMagic;
  }

  Task<ImageInfo> read_info(Source source) const override {
    const Header header = co_await read_header(*source.file);
    ImageInfo image_info = ImageInfo::of_image(header.disk_size());
    image_info.backing = header.backing_file();
    const ConstBytes data_file = header.extension(ExtensionType::kDataFileName);
    if (header.has_incompatible(kExternalDataFile) && !data_file.empty())
      image_info.data_file = as_text(data_file);
    image_info.may_refuse_to_open = header.encryption() != Encryption::kNone ||
                                    header.has_incompatible(kDirty | kCorrupt | kExternalDataFile);
    co_return image_info;
  }

  Task<> describe(Source source, Json& info) const override {
    return describe_image(std::move(source), info);
  }
  Task<OpenedParts> open(Source source) const override { return open_parts(std::move(source)); }
  Task<CheckResult> check(File& file, bool repair) const override {
    return check_image(file, repair);
  }
  Task<> create(File& file, CreateOptions create_options) const override {
    return create_image(file, std::move(create_options));
  }
  Task<> prepare_resize(const Source& source, uint64_t size) const override {
    return grow_tables(source, size);
  }
  Task<> set_size(File& file, uint64_t size) const override { return set_disk_size(file, size); }
};

}  // namespace

const Driver& driver() {
  static const Qcow2Driver instance;
  return instance;
}

}  // namespace diskport::qcow2
