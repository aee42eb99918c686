// Reading whole tables past the cache, for checks and repairs.
#pragma once

#include <functional>

#include "formats/tables/host_range.h"
#include "io/file.h"

namespace diskport {

// Gets a part of a table that starts `position` bytes into it. Returns whether it changed it.
using TableVisitor = std::function<bool(uint64_t position, Bytes part)>;

// Shows `visit` the table in order, in parts that start at multiples of 16 bytes, and writes back
// those that it changed. Parts that are holes in the file may be left out.
Task<> scan_table(File& file, HostRange table, const TableVisitor& visit);

}  // namespace diskport
