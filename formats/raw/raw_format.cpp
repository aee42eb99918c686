#include "formats/raw/raw_format.h"

#include "formats/raw/raw_image.h"
#include "formats/raw/signature_guard.h"

namespace diskport::raw {
namespace {

class RawFormat final : public Format {
 public:
  std::string_view name() const override { return "raw"; }
  bool recognises(ConstBytes /*head*/) const override { return false; }
  Task<Outline> outline(File& file) const override { co_return Outline::of_image(file.size()); }
  Task<> describe(File& /*file*/, Json& /*info*/) const override { co_return; }

  Task<std::vector<OpenPart>> open(Source source) const override {
    if (source.writable && source.was_probed) {
      source.file = std::make_shared<SignatureGuard>(source.file);
    }
    co_return only_part(std::make_shared<RawImage>(source.file, source.writable));
  }
};

}  // namespace

const Format& format() {
  static const RawFormat instance;
  return instance;
}

}  // namespace diskport::raw
