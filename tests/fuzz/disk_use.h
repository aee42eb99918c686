// What the fuzz targets do with whatever they have opened.
#pragma once

#include "formats/block/disk.h"
#include "tests/support/memory_file.h"

namespace diskport::test {

inline std::shared_ptr<MemoryFile> file_of(ConstBytes bytes) {
  return std::make_shared<MemoryFile>(ByteVector(bytes.begin(), bytes.end()), 4 * kMiB);
}

// Runs the task and ignores an Error, which is the expected answer to bad input.
template <typename T>
Task<> try_to(Task<T> task) {
  try {
    co_await task;
  } catch (const Error&) {  // NOLINT(bugprone-empty-catch)
  }
}

// Makes each kind of request at the start, the middle and the end of the disk, and closes it.
Task<> use_disk(Disk& disk);
Task<> use_layer(std::shared_ptr<Layer> layer);

}  // namespace diskport::test
