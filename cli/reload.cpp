#include "cli/command.h"
#include "io/base/log.h"

namespace diskport {
namespace {

class ReloadCommand final : public Command {
 public:
  std::string name() const override { return "reload"; }
  std::string summary() const override {
    return "Have a server reload its configuration, and wait for the result";
  }

  void declare(Arguments& arguments) override {
    arguments.operand("PID", process_, Arguments::kRequired, "The server's process ID");
  }

  int run(const Arguments& /*arguments*/) override {
    const auto server = static_cast<pid_t>(parse_number(process_, 1, INT32_MAX));
    const control::ReloadResult result = control::reload(server);
    for (const std::string& warning : result.warnings) log::warning("{}", warning);
    for (const std::string& error : result.errors) log::error("{}", error);
    return result.errors.empty() ? 0 : 1;
  }

 private:
  std::string process_;
};

}  // namespace

std::unique_ptr<Command> make_reload_command() { return std::make_unique<ReloadCommand>(); }

}  // namespace diskport
