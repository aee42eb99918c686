#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace diskport {

// Converts text from a character set that iconv knows, such as "UTF-16LE" or "GBK". Returns nothing
// if the set is unknown, or the text is not valid in it.
std::optional<std::string> to_utf8(std::string_view text, const std::string& charset);

}  // namespace diskport
