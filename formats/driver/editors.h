// Interfaces for editing the snapshots and bitmaps of an image that has no open writer.
#pragma once

#include <string>

#include <map>
#include "io/base/json.h"
#include "io/file/file.h"

namespace diskport {

// Clusters that hold what an image's snapshots show of its backing file.
struct SnapshotFilling {
  struct Run {
    uint64_t length = 0;
    HostOffset host{};  // From LayerWriter::store_unlinked(), or 0 for zeros.
  };
  using Runs = std::map<GuestOffset, Run>;

  Runs shared;                      // For any snapshot, or the disk, that has nothing of a cluster.
  std::map<std::string, Runs> own;  // By a snapshot's ID, for the clusters that it has a part of.
};

// Internal snapshots.
class SnapshotEditor {
 public:
  virtual ~SnapshotEditor() = default;

  // Makes `items` an array, with qemu-img's keys.
  virtual Task<> list(File& file, Json& items) const = 0;
  // Brings what the calls below will read into the page cache. A writer may be open meanwhile.
  virtual Task<> prefetch(File& file) const = 0;
  virtual Task<> create(File& file, std::string name) const = 0;
  // These two take a name or an ID.
  virtual Task<> revert(File& file, std::string snapshot) const = 0;
  virtual Task<> remove(File& file, std::string snapshot) const = 0;
  virtual Task<> fill(File& file, const SnapshotFilling& filling) const = 0;
};

// Persistent dirty bitmaps.
class BitmapEditor {
 public:
  virtual ~BitmapEditor() = default;

  // Makes `items` an array, with qemu-img's keys. A bitmap that is marked as in use counts as
  // inconsistent unless another program is writing to the image.
  virtual Task<> list(File& file, bool is_being_written, Json& items) const = 0;
  // A granularity of 0 leaves the choice to the driver.
  virtual Task<> add(File& file, std::string name, uint64_t granularity) const = 0;
  virtual Task<> remove(File& file, std::string name) const = 0;
  virtual Task<> clear(File& file, std::string name) const = 0;
  virtual Task<> set_enabled(File& file, std::string name, bool enabled) const = 0;
};

}  // namespace diskport
