#pragma once

#include "server/config/option_spec.h"

namespace CLI {  // NOLINT(readability-identifier-naming): the library's
class App;
}

namespace diskport {

// The flags and operands of one command. It wraps CLI11, whose header is slow to compile.
class Arguments {
 public:
  enum Need : uint8_t { kOptional, kRequired };

  explicit Arguments(CLI::App& app) : app_(app) {}

  // If the option's setter throws an Error, it is reported with the flag's name.
  void add(const OptionSpec& spec);
  void add(const OptionSpecs& specs) {
    for (const OptionSpec& spec : specs) add(spec);
  }

  void operand(const std::string& name, StorageName& target, Need need, const std::string& help);
  // This one is not meant to name storage, so it refuses a URL with secrets, which might be shown.
  void operand(const std::string& name, std::string& target, Need need, const std::string& help);
  void operands(const std::string& name, std::vector<StorageName>& target, const std::string& help);

  // Returns the long names of the flags that were given, without their dashes.
  // REQUIRES, here and below: the command line has been parsed.
  std::vector<std::string> given() const;
  // Returns those flags as they could be typed, such as "--offset=1M".
  std::vector<std::string> given_as_words() const;
  bool has(std::string_view name) const { return std::ranges::count(given(), name) != 0; }

 private:
  CLI::App& app_;
};

}  // namespace diskport
