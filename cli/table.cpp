#include "cli/table.h"

#include <fmt/format.h>

#include <algorithm>

#include "io/base/text.h"

namespace diskport {

void print_table(std::vector<TableRow> rows) {
  const auto starts_character = [](char byte) { return (byte & 0xc0) != 0x80; };
  std::vector<ptrdiff_t> widths(rows.front().size());
  for (TableRow& row : rows) {
    for (size_t column = 0; column < row.size(); ++column) {
      row[column] = printable(row[column]);
      widths[column] =
          std::max(widths[column], std::ranges::count_if(row[column], starts_character));
    }
  }
  for (const TableRow& row : rows) {
    std::string line;
    for (size_t column = 0; column < row.size(); ++column)
      line += fmt::format("{:{}}  ", row[column], widths[column]);
    fmt::print("{}\n", line.erase(line.find_last_not_of(' ') + 1));
  }
}

}  // namespace diskport
