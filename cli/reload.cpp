#include <csignal>

#include "cli/command.h"
#include "cli/process/program.h"
#include "io/base/log.h"
#include "server/daemon/reload_channel.h"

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
    const std::optional<ReloadResult> result = request_reload(server);
    if (!result) {
      fall_back_to_signal(server);
      return 0;
    }
    for (const std::string& warning : result->warnings) log::warning("{}", warning);
    for (const std::string& error : result->errors) log::error("{}", error);
    return result->errors.empty() ? 0 : 1;
  }

 private:
  // After an upgrade, a server of version 0.1 may still be running, and that knows only SIGHUP.
  static void fall_back_to_signal(pid_t server) {
    if (name_of_process(std::to_string(server)) != "diskport")
      fail(ESRCH, "process {} is no diskport server; give the ID from --pid-file", server);
    if (kill(server, SIGHUP) != 0) fail_system(errno, "cannot signal process {}", server);
    log::warning("process {} does not report the result, so it was sent SIGHUP; see its log",
                 server);
  }

  std::string process_;
};

}  // namespace

std::unique_ptr<Command> make_reload_command() { return std::make_unique<ReloadCommand>(); }

}  // namespace diskport
