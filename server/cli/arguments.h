#pragma once

#include <functional>
#include <string>

#include "server/setting_values.h"

namespace CLI {  // NOLINT(readability-identifier-naming): the library's
class App;
}

namespace diskport {

// The flags and operands of one command. It wraps CLI11, whose header is slow to compile.
// An Error from a handler is reported with the flag's name.
class Arguments {
 public:
  using Handler = std::function<void(const std::string&)>;
  enum Need : uint8_t { kOptional, kRequired };

  explicit Arguments(CLI::App& app) : app_(app) {}

  // `names` is like "-r,--read-only".
  void flag(const std::string& names, bool& target, const std::string& help);
  // The handler gets each value, if the option is given more than once.
  void option(const std::string& names, const std::string& value_name, Handler handler,
              const std::string& help);
  void text(const std::string& names, const std::string& value_name, std::string& target,
            const std::string& help);
  template <typename T, typename Target>
  void choice(const std::string& names, const Choices<T>& choices, Target& target,
              const std::string& help) {
    option(
        names, spelled_out(choices),
        [choices, &target](const std::string& word) { target = parse_choice(word, choices); },
        help);
  }

  void operand(const std::string& name, std::string& target, Need need, const std::string& help);
  void operands(const std::string& name, std::vector<std::string>& target, const std::string& help);

  // After parsing: the long names of the flags and options that were given.
  std::vector<std::string> given() const;

 private:
  CLI::App& app_;
};

}  // namespace diskport
