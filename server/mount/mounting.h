#pragma once

#include <functional>
#include "server/config/option_spec.h"
#include "server/mount/mounter.h"

namespace diskport {

// How images and backups are to be opened and mounted.
struct MountSettings {
  // Returns the flags that set these.
  OptionSpecs specs();
  // Takes the isolated way if the kernel's cannot be used. Fails if the chosen way lacks something.
  void choose_way();

  Config server;                // It has no exports.
  ExportConfigBuilder builder;  // It has no path.
  MountOptions options;
};

// What has become of one image or backup.
struct MountedGuest {
  std::string source;                 // Its name, for messages.
  std::string failure{};              // Why it cannot be opened, or empty.
  std::filesystem::path directory{};  // Each volume that is mounted is there under its name.
  std::vector<MountOutcome> volumes{};
};

struct MountRequest {
  MountSettings settings;
  // There may be several for a temporary mount. As many are taken from the start as the way of
  // mounting has room for.
  std::vector<StorageName> sources;
  std::filesystem::path directory;
  // Is called with the sources that were taken, once each volume has been tried. If it throws, all
  // are unmounted again.
  std::function<void(const std::vector<MountedGuest>&)> report;
  std::function<void()> on_ready{};  // Is called after that, once `diskport umount` can be used.
};

// Mounts the volumes, and serves them until they are unmounted or it gets SIGTERM. Returns the exit
// code.
// REQUIRES: no other thread has been started.
int serve_mounted(MountRequest request);

}  // namespace diskport
