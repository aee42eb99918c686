#include "formats/qcow2/qcow2_format.h"

#include "formats/qcow2/description.h"
#include "formats/qcow2/edit/check.h"
#include "formats/qcow2/edit/create.h"
#include "formats/qcow2/edit/resize.h"
#include "formats/qcow2/header.h"
#include "formats/qcow2/open.h"
#include "io/base/byte_reader.h"

namespace diskport::qcow2 {
namespace {

class Qcow2Format final : public Format {
 public:
  std::string_view name() const override { return "qcow2"; }
  bool recognises(ConstBytes head) const override {
    return ByteReader(head).take<Be32>() == kMagic;
  }

  Task<Outline> outline(Source source) const override {
    const Header header = co_await read_header(*source.file);
    Outline outline = Outline::of_image(header.disk_size());
    outline.backing = header.backing_file();
    const ConstBytes data_file = header.extension(ExtensionType::kDataFileName);
    if (header.has_incompatible(kExternalDataFile) && !data_file.empty())
      outline.data_file = as_text(data_file);
    outline.may_refuse_to_open = header.encryption() != Encryption::kNone ||
                                 header.has_incompatible(kDirty | kCorrupt | kExternalDataFile);
    co_return outline;
  }

  Task<> describe(Source source, Json& info) const override {
    return describe_image(std::move(source), info);
  }
  Task<Contents> open(Source source) const override { return open_parts(std::move(source)); }
  Task<Findings> check(File& file, bool repair) const override { return check_image(file, repair); }
  Task<> create(File& file, Blueprint blueprint) const override {
    return create_image(file, std::move(blueprint));
  }
  Task<> prepare_resize(const Source& source, uint64_t size) const override {
    return grow_tables(source, size);
  }
  Task<> set_size(File& file, uint64_t size) const override { return set_disk_size(file, size); }
};

}  // namespace

const Format& format() {
  static const Qcow2Format instance;
  return instance;
}

}  // namespace diskport::qcow2
