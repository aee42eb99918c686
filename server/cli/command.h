#pragma once

#include <memory>

#include "server/cli/arguments.h"

namespace diskport {

// One of `diskport COMMAND ...`.
class Command {
 public:
  virtual ~Command() = default;

  virtual std::string name() const = 0;
  virtual std::string summary() const = 0;
  virtual void declare(Arguments& arguments) = 0;
  // Yields the exit code. An Error is printed and makes it 1.
  virtual int run(const Arguments& arguments) = 0;
};

std::unique_ptr<Command> make_serve_command();
std::unique_ptr<Command> make_info_command();

int run_command_line(int argc, const char* const* argv);

}  // namespace diskport
