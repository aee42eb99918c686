// Each thing that can be set, described once for both the command line and the settings file.
#pragma once

#include <functional>

#include "io/base/parsing.h"
#include "server/config/settings.h"

namespace diskport {

struct Knob {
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
using Knobs = std::vector<Knob>;

Knob switch_knob(std::string name, char letter, bool& target, std::string help);
Knob text_knob(std::string name, char letter, std::string value_name, std::string& target,
               std::string help);

template <typename T, typename Target>
Knob choice_knob(std::string name, char letter, const Choices<T>& choices, Target& target,
                 std::string help) {
  return {std::move(name),
          letter,
          Knob::kValue,
          spelled_out(choices),
          std::move(help),
          [choices, &target](const std::string& word) { target = parse_choice(word, choices); }};
}

Knob format_knob(OpenOptions& options);
Knob index_directory_knob(OpenOptions& options);
Knob passphrase_knob(OpenOptions& options);
// Which files that an image names to follow.
Knobs path_policy_knobs(OpenOptions& options);

// A share while its settings are being read.
struct ShareDraft {
  // For `attach`, `serve` and the settings file.
  Knobs disk_knobs();
  // For the last two.
  Knobs export_knobs();
  // Applies what depends on several knobs, or on whether the path is a directory.
  ShareSettings finish() const;

  ShareSettings share;
  bool read_only = false;
  bool writable = false;
};

Knob aio_knob(Settings& settings);
Knob cache_size_knob(Settings& settings);
Knob metrics_knob(Settings& settings);
Knob connections_knob(Settings& settings);
// Named as keys of the [tls] table; the flags have "tls-" before them.
Knobs tls_knobs(TlsSettings& tls);

// For export names and descriptions, which the protocol limits.
std::string parse_protocol_string(const std::string& text);
std::string parse_host(const std::string& text);
uint16_t parse_port(const std::string& text);

}  // namespace diskport
