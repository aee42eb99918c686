#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace diskport {

// Converts text from a character set that iconv knows, such as "UTF-16LE" or "GBK". Returns nothing
// if the set is unknown, or the text is not valid in it.
std::optional<std::string> to_utf8(std::string_view text, const std::string& charset);

// Returns text that is in UTF-8, or in UTF-16 by its byte-order mark, as UTF-8 without the mark.
// Returns nothing if it is not valid UTF-16.
std::optional<std::string> without_byte_order_mark(std::string_view text);

}  // namespace diskport
