#pragma once

#include <span>
#include <string>
#include <string_view>

namespace diskport {

// Returns what to suggest for a command line that could not be parsed. `command` is empty if none
// was recognised. `unexpected` holds the words that nothing accepted, and `known` the long flags of
// the command, or else the names of all commands.
std::string advice_on(std::string_view command, std::span<const std::string> unexpected,
                      std::span<const std::string> known);

}  // namespace diskport
