// Reads whole tables without going through the cache, for checks and repairs.
#pragma once

#include <functional>

#include "io/base/host_range.h"
#include "io/file/file.h"

namespace diskport {

// Receives a chunk that starts `position` bytes into a table. Returns whether it changed the chunk.
using TableVisitor = std::function<bool(uint64_t position, Bytes chunk)>;

// Passes the table to `visit` in order, in chunks that start at multiples of 16 bytes, and writes
// back what it changed. Chunks that are holes in the file may be skipped.
Task<> scan_table(File& file, HostRange table, const TableVisitor& visit);

// Writes the sectors of `after` that differ from `before`. The others may be holes, which a full
// file system has no room to fill. Both start at `offset`.
// REQUIRES: `offset` is a multiple of 512, and `before` and `after` are equally long.
Task<> write_changed_sectors(File& file, HostOffset offset, ConstBytes before, ConstBytes after);

}  // namespace diskport
