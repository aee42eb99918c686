#pragma once

#include "formats/vhdx/header.h"

namespace diskport::vhdx {

// Returns the file as it would be after its log had been replayed, which is `file` itself if there
// is nothing to replay. The changes are kept in memory.
Task<std::shared_ptr<File>> replay_log(std::shared_ptr<File> file, Header header);

}  // namespace diskport::vhdx
