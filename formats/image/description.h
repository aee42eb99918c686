#pragma once

#include "formats/image/probe.h"

namespace diskport {

// What `info` says of one file, under qemu-img's keys where the meaning is the same. Where headers
// do not tell enough, this takes the file's index, and so may block for long.
Task<> describe_file(const ProbedFile& probed, const OpenOptions& options, Json& info);

}  // namespace diskport
