#include "formats/jobs/move.h"
#include "cli/command.h"
#include "cli/new_image_options.h"
#include "formats/image/locate.h"
#include "io/base/log.h"

namespace diskport {
namespace {

class MoveCommand final : public OfflineCommand {
 public:
  std::string name() const override { return "move"; }
  std::string summary() const override {
    return "Move a disk, in use or not, to another file, format, device or RBD image";
  }
  ProgressFlags progress_flags() const override { return ProgressFlags::kWithLetter; }

  void declare(Arguments& arguments) override {
    arguments.operand("IMAGE", path_, Arguments::kRequired,
                      "The image, whose name becomes a link to TARGET");
    arguments.operand("TARGET", target_, Arguments::kRequired,
                      "A new file, a block device or an RBD image");
    arguments.add(OptionSpecs{
        choice_option("output-format", 'O', writable_formats(), request_.format,
                      "The format to write (default: by the suffix of TARGET, or that of IMAGE)"),
        format_options_option(create_options_),
        switch_option("force", 0, request_.overwrite, "Overwrite a block device"),
        rate_option(request_.rate), format_option(options_), passphrase_option(options_),
        no_lock_option(options_)});
    arguments.add(path_policy_options(options_));
  }

 private:
  Task<int> perform() override {
    if (target_.empty()) fail(EINVAL, "the path of the target is empty");
    options_.servers = servers();
    request_.format_options = create_options_.format_options;
    const Moved moved = co_await move_image(path_, target_, request_, options_);
    log::info("{}: it is now a link to {}", path_, moved.target);
    log::info(
        "{}: this is the outdated copy, with any snapshots; delete it when you no longer need it",
        moved.outdated);
    co_return 0;
  }

  StorageName path_;
  StorageName target_;
  JobRequest request_{.kind = JobRequest::kMove};
  CreateOptions create_options_;
  OpenOptions options_;
};

}  // namespace

std::unique_ptr<Command> make_move_command() { return std::make_unique<MoveCommand>(); }

}  // namespace diskport
