// The rule on files that an image names. An image is untrusted, so a name may point anywhere.
#pragma once

#include <vector>

#include "formats/driver/driver.h"
#include "io/file/location.h"
#include "io/remote/remote_options.h"
#include "io/remote/storage_name.h"

namespace diskport {

struct PathPolicy {
  // Canonical names of the directories that the user has allowed. Anything below them may be
  // followed.
  std::vector<std::string> allowed_directories;
  // The canonical name of the served directory that the image is in, if any. All disks below it may
  // be followed, since the same clients can ask for them.
  std::string served_directory;
  // Follow nothing else outside the image's directory, whatever its format.
  bool confine = false;
  // How remote files are reached, and which of them an image may name.
  RemoteOptions remote;

  bool operator==(const PathPolicy&) const = default;
};

// Whether QEMU would read the name as a protocol, such as json: or nbd://. It does if a colon comes
// before the first slash.
bool names_protocol(const std::string& name);

// Whether a file is beside the image, or in a directory that is served or allowed.
bool is_in_allowed_place(const Location& file, const Location& image, const PathPolicy& policy);

// Finds a file that an image names, and applies the rule to it. May block.
class NamedFileLocation {
 public:
  enum Role : uint8_t {
    kBackingFile,
    kDataFile,      // QEMU can record another name for it.
    kOwnFile,       // An extent or the like, in a read-only format.
    kVerifiedFile,  // The same, and the image has its hash, so it reveals nothing.
    kParent,        // A backing file whose ID the image has, which a stranger would not know.
  };

  // Fails unless the file may at least be probed. The image and the policy must outlive this.
  NamedFileLocation(const Location& image, const StorageName& name, Role role,
                    const PathPolicy& policy);

  const Location& location() const { return *location_; }
  // Fails unless the file may be used in this format.
  void require_allowed_as(const Driver& driver) const;
  // Fails unless the image may lead to a change of the file.
  void require_writing_allowed() const;

 private:
  bool is_disk(const Driver& driver) const;
  bool may_show_private_disk() const;
  [[noreturn]] void refuse(std::string_view reason) const;

  const Location& image_;
  const Role role_;
  const PathPolicy& policy_;
  const std::string description_;
  const LocationPtr location_;
  const bool is_in_allowed_place_;
};

}  // namespace diskport
