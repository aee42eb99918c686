// Flags that several commands share.
#pragma once

#include "formats/layers.h"
#include "server/cli/arguments.h"
#include "server/settings.h"

namespace diskport {

// How to recognise a file, and which files that it names to follow.
void declare_open_flags(Arguments& arguments, OpenOptions& options);

// How a disk is served, for `serve` and `attach`.
class ServingFlags {
 public:
  void declare(Arguments& arguments, Settings& settings);
  // After parsing: the settings of a share, but for its name and path.
  ShareSettings share() const;

 private:
  ShareSettings share_;
  bool read_only_ = false;
};

}  // namespace diskport
