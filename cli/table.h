#pragma once

#include <string>
#include <vector>

namespace diskport {

using TableRow = std::vector<std::string>;

// Prints the rows to stdout in aligned columns. The cells may contain any bytes, and are escaped as
// needed. A row may have fewer cells than the first.
void print_table(std::vector<TableRow> rows);

}  // namespace diskport
