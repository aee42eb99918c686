#include "cli/named_item_command.h"

namespace diskport {
namespace {

class BitmapCommand final : public NamedItemCommand {
 public:
  std::string name() const override { return "bitmap"; }
  std::string summary() const override { return "Manage an image's persistent dirty bitmaps"; }

  void declare(Arguments& arguments) override {
    NamedItemCommand::declare(arguments);
    arguments.add(OptionSpec{"granularity", 'g', OptionSpec::kValue, "SIZE",
                             "With add, the number of bytes that each bit covers (default: 64k)",
                             [this](const std::string& size) {
                               granularity_ = parse_power_of_two(size, kSectorSize, 2 * kGiB);
                             }});
  }

 private:
  Choices<ImageEdit::Kind> actions() const override {
    return {{"add", ImageEdit::kAddBitmap},
            {"remove", ImageEdit::kRemoveBitmap},
            {"clear", ImageEdit::kClearBitmap},
            {"enable", ImageEdit::kEnableBitmap},
            {"disable", ImageEdit::kDisableBitmap}};
  }

  void complete(ImageEdit& edit) const override {
    edit.size = granularity_;
    if (!edit.name.starts_with(kBackupBitmapPrefix) || edit.kind == ImageEdit::kRemoveBitmap)
      return;
    fail(EPERM,
         "{}: it belongs to `diskport backup`, which would then miss changes; you can only remove "
         "it",
         edit.name);
  }

  Task<> list(const ProbedFile& probed, Json& items) const override {
    return probed.driver->bitmaps()->list(*probed.headers, probed.location->is_being_written(),
                                          items);
  }

  uint64_t granularity_ = 0;
};

}  // namespace

std::unique_ptr<Command> make_bitmap_command() { return std::make_unique<BitmapCommand>(); }

}  // namespace diskport
