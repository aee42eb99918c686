#pragma once

#include <span>
#include <string_view>

namespace diskport {

// Returns advice for a command line that did not parse. If it has a flag of qemu-nbd or qemu-img,
// the advice names diskport's equivalent.
// REQUIRES: `words` is not empty, unless `lacks_command` is set.
std::string_view advice_on(std::span<const std::string_view> words, bool lacks_command);

}  // namespace diskport
