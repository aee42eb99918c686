#pragma once

#include "io/base/unique_fd.h"
#include "io/file/one_pass_file.h"

namespace diskport {

// What comes out of a pipe, a socket or a tape, or any other descriptor from its current position.
// Reads fail once the runtime is stopping.
class PipeFile final : public OnePassFile {
 public:
  PipeFile(UniqueFd fd, std::string name);

  const std::string& name() const override { return name_; }

 private:
  Task<size_t> read_next(Bytes into) override;

  const UniqueFd fd_;
  const std::string name_;
};

// Writes all of `data` at the descriptor's position. `name` is for errors. May block.
void write_to_pipe(int fd, ConstBytes data, std::string_view name);

}  // namespace diskport
