#pragma once

#include <fcntl.h>

#include <array>
#include <string_view>

#include "io/base/error.h"
#include "io/base/unique_fd.h"

namespace diskport {

// A pipe between this process and one that it starts. Both ends are closed on exec.
struct PipeEnds {
  // `purpose` follows the word "cannot" in an error. `flags` are further flags for pipe2().
  static PipeEnds make(std::string_view purpose, int flags = 0) {
    std::array<int, 2> ends{};
    if (pipe2(ends.data(), O_CLOEXEC | flags) != 0) fail_system(errno, "cannot {}", purpose);
    return {.reader = UniqueFd(ends[0]), .writer = UniqueFd(ends[1])};
  }

  UniqueFd reader;
  UniqueFd writer;
};

}  // namespace diskport
