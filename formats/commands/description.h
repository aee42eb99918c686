#pragma once

#include "formats/image/probe.h"

namespace diskport {

// Fills `info` with the facts about one file, under qemu-img's keys where the meaning is the same.
// If the headers do not tell enough, this needs the file's index, and so may block for long.
Task<> describe_file(const ProbedFile& probed, const OpenOptions& options, Json& info);

}  // namespace diskport
