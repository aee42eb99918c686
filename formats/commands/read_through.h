#pragma once

#include "formats/block/disk.h"
#include "formats/driver/check_result.h"

namespace diskport {

// Reads all the data of a disk, and returns how many bytes could not be read. Records those in
// `result`, and also any place in a file that the disk uses twice.
// REQUIRES: nobody is writing to the disk.
Task<uint64_t> read_through(Disk& disk, CheckResult& result);

}  // namespace diskport
