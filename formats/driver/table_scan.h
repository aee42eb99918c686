// Reading whole tables past the cache, for checks and repairs.
#pragma once

#include <functional>

#include "io/base/host_range.h"
#include "io/file/file.h"

namespace diskport {

// Gets a part of a table that starts `position` bytes into it. Returns whether it changed it.
using TableVisitor = std::function<bool(uint64_t position, Bytes part)>;

// Shows `visit` the table in order, in parts that start at multiples of 16 bytes, and writes back
// what it changed. Parts that are holes in the file may be left out.
Task<> scan_table(File& file, HostRange table, const TableVisitor& visit);

// Writes the sectors of `after` that differ from `before`. The others may be holes, which a full
// file system has no room to fill. Both start at `offset`, a multiple of 512, and are equally long.
Task<> write_changed_sectors(File& file, HostOffset offset, ConstBytes before, ConstBytes after);

}  // namespace diskport
