#include "cli/command.h"
#include "io/base/log.h"
#include "io/base/parsing.h"

namespace diskport {
namespace {

class UpgradeCommand final : public Command {
 public:
  std::string name() const override { return "upgrade"; }
  std::string summary() const override {
    return "Replace running servers with the installed program, and keep their clients";
  }

  void declare(Arguments& arguments) override {
    arguments.operand("PID", process_, Arguments::kOptional,
                      "The server's process ID (default: all servers)");
  }

  int run(const Arguments& /*arguments*/) override {
    const std::set<pid_t> servers =
        process_.empty() ? control::running_servers()
                         : std::set{static_cast<pid_t>(parse_number(process_, 1, INT32_MAX))};
    if (servers.empty()) log::info("no server is running that obeys this user");
    int exit_code = 0;
    for (const pid_t server : servers) {
      try {
        control::upgrade(server);
        log::info("process {}: upgraded", server);
      } catch (const Error& error) {
        log::error("{}", error.what());
        exit_code = 1;
      }
    }
    return exit_code;
  }

 private:
  std::string process_;
};

}  // namespace

std::unique_ptr<Command> make_upgrade_command() { return std::make_unique<UpgradeCommand>(); }

}  // namespace diskport
