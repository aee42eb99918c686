#include "cli/command.h"

namespace diskport {
namespace {

class DisconnectCommand final : public Command {
 public:
  std::string name() const override { return "disconnect"; }
  std::string summary() const override { return "Drop one client of a server, or cancel a job"; }

  void declare(Arguments& arguments) override {
    arguments.operand("ID", id_, Arguments::kRequired, "The ID that `diskport list` shows");
  }

  int run(const Arguments& /*arguments*/) override {
    control::disconnect(id_);
    return 0;
  }

 private:
  std::string id_;
};

}  // namespace

std::unique_ptr<Command> make_disconnect_command() { return std::make_unique<DisconnectCommand>(); }

}  // namespace diskport
