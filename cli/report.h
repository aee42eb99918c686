#pragma once

#include <string_view>

#include <cstdint>
#include <string>
#include "io/base/json.h"

namespace diskport {

// Returns text such as "2 errors".
std::string counted(uint64_t count, std::string_view noun);
Json text_or_null(std::string_view text);

// Both print to stdout. The report's strings may contain any bytes, and are escaped as needed.
void print_json(const Json& report);
// Prints the report as indented "key: value" lines.
void print_for_people(const Json& report);

}  // namespace diskport
