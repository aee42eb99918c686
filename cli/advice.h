#pragma once

#include <span>
#include <string_view>

namespace diskport {

// What to do about a command line that did not parse, and that may be qemu-nbd's or qemu-img's.
std::string_view advice_on(std::span<const std::string_view> words, bool lacks_command);

}  // namespace diskport
