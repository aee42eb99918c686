// Explains why the system has denied access to a path, which errno alone does not tell.
#pragma once

#include <filesystem>
#include <string>
#include <string_view>

namespace diskport {

enum class Intent : uint8_t { kRead, kWrite };

// Returns the system's text for `error`. If the cause is a permission or systemd's sandbox, the
// text goes on to name the user or the setting, and what to change. May block.
std::string explain_access_error(const std::filesystem::path& path, int error, Intent intent);

// Throws an Error that says "PATH: cannot ACTION: " and the explanation.
[[noreturn]] void fail_to_access(const std::filesystem::path& path, std::string_view action,
                                 int error, Intent intent = Intent::kRead);

}  // namespace diskport
