#pragma once

#include <functional>

#include "server/config/option_spec.h"
#include "server/mount/mounter.h"

namespace diskport {

struct MountRequest {
  Config settings;              // It has no exports.
  ExportConfigBuilder builder;  // It has the path.
  std::string source;           // The canonical name of the path.
  std::string directory;
  bool is_isolated = false;
  bool keeps_stderr = false;
  // Is called once each volume has been tried. If it throws, all are unmounted again.
  std::function<void(const std::vector<MountOutcome>&)> report{};
};

// Forks, mounts the volumes, and serves them until they are unmounted. It returns the exit code,
// and only in the child.
// REQUIRES: no other thread has been started.
int serve_mounted(MountRequest request);

}  // namespace diskport
