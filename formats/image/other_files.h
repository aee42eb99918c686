// Telling a raw disk from the other files that no driver recognises.
//
// A guest chooses the content of its disk, but neither its name nor its size. So content alone
// rules out a raw disk only if it has a strong signature, which a guest is not allowed to write.
// Any other content counts only if the name or the size bears it out.
#pragma once

#include "formats/driver/driver.h"
#include "io/file/location.h"

namespace diskport {

// Returns text such as "a Parallels disk" if `head` has the strong signature of a format that is
// not supported, and otherwise "".
std::string_view unsupported_format_of(ConstBytes head);

// Returns the cause and the remedy if the name rules out a raw disk. May block.
std::optional<Message> objection_to_name(const Location& location);

// Returns what a file with this start, size and suffix is if it cannot be a raw disk, or else "".
std::string other_content_of(ConstBytes head, uint64_t size, std::string_view suffix);

// These two fail, and say what the file is, unless it may be a raw disk. `suffix` is that of its
// name after any suffix of its compression has been removed. They may block.
void require_name_of_raw_disk(const Location& location, std::string_view suffix);
void require_content_of_raw_disk(const std::string& name, ConstBytes head, uint64_t size,
                                 std::string_view suffix);

}  // namespace diskport
