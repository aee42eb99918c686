#include "formats/raw/raw_driver.h"

#include "formats/block/raw_layer.h"

namespace diskport::raw {
namespace {

class RawDriver final : public Driver {
 public:
  RawDriver()
      : Driver({.name = "raw",
                .suffixes = {".raw", ".img", ".iso"},
                .has_signature = false,
                .can_write = true}) {}

  bool recognises(ConstBytes /*head*/) const override { return false; }
  Task<ImageInfo> read_info(ImageFiles files) const override {
    co_return ImageInfo::of_image(files.file->size());
  }
  Task<> describe(ImageFiles /*files*/, bool /*is_being_written*/, Json& /*info*/) const override {
    co_return;
  }

  Task<OpenedParts> open(ImageFiles files, OpenContext context) const override {
    co_return OpenedParts::of_image(std::make_shared<RawLayer>(files.file, context.mode.writable));
  }

  // Only the compressed stream around a raw disk can be damaged, and the caller has verified that.
  Task<CheckResult> check(File& /*file*/, bool /*repair*/) const override {
    co_return CheckResult();
  }

  Task<> create(File& file, CreateOptions create_options) const override {
    const Preallocation preallocation = create_options.take_preallocation();
    create_options.require_all_taken(name());
    if (create_options.backing) fail(EINVAL, "a raw image cannot have a backing file; use qcow2");
    co_await preallocate(file, create_options.size, preallocation);
    co_await file.sync();
  }

  Task<> prepare_resize(const ImageFiles& files, uint64_t size) const override {
    return files.file->resize(size, AllocationMode::kSparse);
  }

  Task<> set_size(File& file, uint64_t /*size*/) const override { return file.sync(); }
};

}  // namespace

const Driver& driver() {
  static const RawDriver instance;
  return instance;
}

}  // namespace diskport::raw
