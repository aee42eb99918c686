#include "cli/command.h"
#include "formats/image/locate.h"
#include "formats/jobs/job.h"
#include "io/base/log.h"

namespace diskport {
namespace {

class FlattenCommand final : public OfflineCommand {
 public:
  std::string name() const override { return "flatten"; }
  std::string summary() const override {
    return "Copy the backing files' data into an image, in use or not, and drop them";
  }
  ProgressFlags progress_flags() const override { return ProgressFlags::kWithLetter; }

  void declare(Arguments& arguments) override {
    arguments.operand("IMAGE", path_, Arguments::kRequired, "The qcow2 or QED image");
    arguments.add(OptionSpecs{
        {"base", 0, OptionSpec::kLocation, "FILE", "Keep this backing file, and those below it",
         [this](const std::string& name) { base_ = name; }},
        rate_option(request_.rate),
        format_option(options_),
        passphrase_option(options_),
        no_lock_option(options_)});
    arguments.add(path_policy_options(options_));
  }

 private:
  Task<int> perform() override {
    options_.servers = servers();
    const LocationPtr location = locate(path_, options_.paths.remote);
    if (!base_.empty()) request_.base = locate(base_, options_.paths.remote)->id();
    co_await run_job(*location, request_, options_);
    log::info(
        "{}: {}", path_,
        base_.empty() ? "it needs no backing file" : fmt::format("its backing file is {}", base_));
    co_return 0;
  }

  StorageName path_;
  StorageName base_;
  JobRequest request_{.kind = JobRequest::kFlatten};
  OpenOptions options_;
};

}  // namespace

std::unique_ptr<Command> make_flatten_command() { return std::make_unique<FlattenCommand>(); }

}  // namespace diskport
