// How each Remedy is worded for the user. Neither function may be called once threads have started.
#pragma once

#include <string>
#include <vector>

namespace diskport {

// Words remedies for a command that has these long flags. A remedy that needs another flag names a
// command that has it.
void word_remedies_as_flags(std::vector<std::string> long_flags);
// Words remedies for a user whose options come from a configuration file.
void word_remedies_as_keys();

}  // namespace diskport
