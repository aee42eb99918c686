// Each thing that can be set, described once for both the command line and the configuration file.
#pragma once

#include <functional>

#include "io/base/parsing.h"
#include "server/config/config.h"

namespace diskport {

struct OptionSpec {
  enum Kind : uint8_t { kSwitch, kValue, kPath };

  std::string name;  // the key, and after "--" the flag
  char letter = 0;   // the short flag, if there is one
  Kind kind = kValue;
  std::string value_name;
  std::string help;
  std::function<void(const std::string&)> set;  // a switch gets "on" or "off"; throws Error
  bool is_repeatable = false;
};

// They point to what they were made for, which must outlive them.
using OptionSpecs = std::vector<OptionSpec>;

OptionSpec switch_option(std::string name, char letter, bool& target, std::string help);
OptionSpec text_option(std::string name, char letter, std::string value_name, std::string& target,
                       std::string help);

template <typename T, typename Target>
OptionSpec choice_option(std::string name, char letter, const Choices<T>& choices, Target& target,
                         std::string help) {
  return {std::move(name),
          letter,
          OptionSpec::kValue,
          spelled_out(choices),
          std::move(help),
          [choices, &target](const std::string& word) { target = parse_choice(word, choices); }};
}

OptionSpec format_option(OpenOptions& options);
OptionSpec index_directory_option(OpenOptions& options);
OptionSpec passphrase_option(OpenOptions& options);
// Which files that an image names to follow.
OptionSpecs path_policy_options(OpenOptions& options);

// A share while its settings are being read.
struct ExportConfigBuilder {
  // For `attach`, `serve` and the configuration file.
  OptionSpecs disk_options();
  // For the last two.
  OptionSpecs export_options();
  // Applies what depends on several options, or on whether the path is a directory.
  ExportConfig finish() const;

  ExportConfig config;
  bool read_only = false;
  bool writable = false;
};

OptionSpec aio_option(Config& config);
OptionSpec cache_size_option(Config& config);
OptionSpec metrics_option(Config& config);
OptionSpec connections_option(Config& config);
// Named as keys of the [tls] table; the flags have "tls-" before them.
OptionSpecs tls_options(TlsConfig& tls);

// For export names and descriptions, which the protocol limits.
std::string parse_protocol_string(const std::string& text);
std::string parse_host(const std::string& text);
uint16_t parse_port(const std::string& text);

}  // namespace diskport
