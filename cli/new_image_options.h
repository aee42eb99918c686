// The options that `create`, `convert` and `backup` share.
#pragma once

#include "formats/image/registry.h"
#include "server/config/option_spec.h"

namespace diskport {

inline Choices<std::string> writable_formats() { return format_choices(&Driver::can_write); }

inline OptionSpec format_options_option(CreateOptions& target) {
  return {"options",
          'o',
          OptionSpec::kValue,
          "KEY=VALUE,...",
          "Options for the new image's format, with the same names as in qemu-img",
          [&target](const std::string& list) {
            for (const auto& [key, value] : parse_key_values(list))
              target.format_options[key] = value;
          }};
}

inline OptionSpec compress_option(bool& target) {
  return switch_option("compress", 'c', target,
                       "Compress the clusters with zlib, or with -o compression_type=zstd");
}

}  // namespace diskport
