#include "cli/command.h"
#include "formats/commands/edit.h"
#include "formats/image/locate.h"
#include "io/base/log.h"
#include "io/base/text.h"

namespace diskport {
namespace {

class ResizeCommand final : public OfflineCommand {
 public:
  std::string name() const override { return "resize"; }
  std::string summary() const override { return "Grow an image; the added space reads as zeros"; }

  void declare(Arguments& arguments) override {
    arguments.operand("PATH", path_, Arguments::kRequired, "The image to grow");
    arguments.operand("SIZE", size_, Arguments::kRequired,
                      "The new size, or +SIZE to grow by that much");
    arguments.add(OptionSpecs{format_option(options_), passphrase_option(options_),
                              no_lock_option(options_)});
    arguments.add(path_policy_options(options_));
  }

 private:
  Task<int> perform() override {
    const bool is_relative = size_.starts_with('+');
    const ImageEdit edit{.kind = is_relative ? ImageEdit::kGrowBy : ImageEdit::kGrowTo,
                         .size = parse_size(size_.substr(is_relative ? 1 : 0))};
    options_.servers = servers();
    const LocationPtr location = locate(path_, options_.paths.remote);
    const EditResult result = co_await edit_image(*location, edit, options_);
    log::info("{}: now {}", path_, size_text(result.size));
    co_return 0;
  }

  StorageName path_;
  std::string size_;
  OpenOptions options_;
};

}  // namespace

std::unique_ptr<Command> make_resize_command() { return std::make_unique<ResizeCommand>(); }

}  // namespace diskport
