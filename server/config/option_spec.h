// Describes each option once, for both the command line and the configuration file.
#pragma once

#include <functional>

#include "io/base/parsing.h"
#include "server/config/config.h"

namespace diskport {

struct OptionSpec {
  // A kPath is local, and a kLocation may also be remote.
  enum Kind : uint8_t { kSwitch, kValue, kPath, kLocation };

  bool is_path() const { return kind == kPath || kind == kLocation; }
  // Calls set(). A URL with secrets, given where it does not belong, is refused without them.
  void take(const std::string& value) const;

  std::string name;  // the key in the file, and the long flag without its "--"
  char letter = 0;   // the short flag, if there is one
  Kind kind = kValue;
  std::string value_name;
  std::string help;
  std::function<void(const std::string&)> set;  // a switch gets "on" or "off"; throws Error
  bool is_repeatable = false;
};

// An option refers to the variable that it sets, which must outlive it.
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

// Returns the names and the aliases of the formats that have a property, each with the format's
// name.
Choices<std::string> format_choices(const std::function<bool(const Driver&)>& has_property);
OptionSpec rate_option(uint64_t& target, std::string help = "Copy at most this much in a second");
OptionSpec format_option(OpenOptions& options);
OptionSpec index_directory_option(OpenOptions& options);
OptionSpec passphrase_option(OpenOptions& options);
OptionSpec key_file_option(OpenOptions& options);
OptionSpec no_lock_option(OpenOptions& options);
// Returns the options for reaching remote storage.
OptionSpecs remote_options(OpenOptions& options);
// Returns the options that control which backing files and data files are opened, and
// remote_options().
OptionSpecs path_policy_options(OpenOptions& options);

// Collects the options of one export source, and turns them into an ExportConfig.
struct ExportConfigBuilder {
  // Returns the options of every command that reads an image's disks.
  OptionSpecs reading_options();
  // Returns the options that choose one volume.
  OptionSpecs volume_options();
  // Returns both of those, and the others that `attach`, `serve` and the configuration file all
  // accept.
  OptionSpecs disk_options();
  // Returns the options that only `serve` and the configuration file accept.
  OptionSpecs export_options();
  // Says which part of an archive has the partition, if one is chosen. Fails if a volume is chosen
  // by its name, which leaves no room for a part.
  void choose_within(const std::string& part);
  bool is_writable(bool is_directory) const;
  // Returns the configuration, having decided whether the source is writable. Fails if options
  // contradict each other. May block.
  ExportConfig finish() const;
  // Returns how to open the image for a command that does not write to it.
  OpenOptions finish_for_reading() const;

  ExportConfig config;
  bool read_only = false;
  bool writable = false;
  bool force_share = false;
};

OptionSpec aio_option(Config& config);
OptionSpec cache_size_option(Config& config);
OptionSpec metrics_option(Config& config);
OptionSpec log_clients_option(Config& config);
OptionSpec connections_option(Config& config);
// These have the names of the keys in the [tls] table. The command line prefixes them with "tls-".
OptionSpecs tls_options(TlsConfig& tls);

// Returns `text`, or fails if the protocol does not allow it as an export name or description.
std::string parse_protocol_string(const std::string& text);
// Returns `text`, or fails if it has a port, brackets or a prefix length.
std::string parse_host(const std::string& text);
uint16_t parse_port(const std::string& text);

}  // namespace diskport
