#pragma once

#include <filesystem>

#include "formats/driver/driver.h"
#include "formats/image/named_files.h"
#include "io/file/location.h"

namespace diskport {

class Keeper;
class Servers;
class SourceLayer;
struct ProbedFile;

// The source of a restore, as opening its target needs it.
class Restorable {
 public:
  virtual ~Restorable() = default;

  // Fails unless the unfinished target was begun from this source. May block.
  virtual Task<std::shared_ptr<SourceLayer>> layer_for(const ProbedFile& target) = 0;
  // The most bytes to copy in a second, or 0 for no limit.
  virtual uint64_t rate() const = 0;
};

struct IndexOptions {
  std::filesystem::path directory;  // Empty for the user's cache directory.
  bool use_cache = true;            // If false, the index is built anew and not kept.
  bool must_be_stored = false;      // Fail, and do not just warn, if it cannot be kept.
  bool writes_beside = false;       // Build the index anew, and store it next to the archive.
  bool is_allowed = true;           // If false, a file that needs an index throws IndexNeeded.
  bool may_be_built = true;         // If false, so does a file for which none is found.
};

struct OpenOptions {
  // The format of the top file. If it is empty, the format is recognised by content.
  std::string format;
  // Archives, compressed files and snapshots are opened read-only even if `writable` is set.
  FileOptions file;
  // These stand in for the backing names of the first layers, from the top down. The user has named
  // them, so `paths` does not apply. An empty name ends the chain, and an empty format stands for
  // the recorded one.
  std::vector<NamedFile> backing;
  PathPolicy paths;
  IndexOptions index;
  PassphraseOptions passphrases;
  OpenSelection selection;
  // Serve all that is left of a damaged file, and zeros for the rest.
  bool salvage = false;
  // Leave the image unchanged, and put writes into a temporary file.
  bool temporary_overlay = false;
  std::string overlay_name;  // An upgrade finds the temporary overlay again by this.
  // All of the disk will be read, so look for damage that a read alone would not show. A
  // container's members are read once first, to compare them with the checksums that it has.
  bool verifies = false;
  // If this is set, each change outlives the process once it has been made. The keeper must outlive
  // the image.
  Keeper* keeper = nullptr;
  // If this is set, an image that one of them has open for writing is reached through that.
  Servers* servers = nullptr;
  // Without this, the target of an unfinished restore is refused.
  std::shared_ptr<Restorable> restore_source;
};

}  // namespace diskport
