#pragma once

#include <string>

namespace diskport {

// Sets how the process shows progress, and how much it logs besides. `progress` is the value of
// --progress, which is "true" if that has none, and empty if it is not given.
// REQUIRES: no other thread has been started.
void choose_progress_style(const std::string& progress, bool is_quiet);

}  // namespace diskport
