// The rule on files that an image names. An image is untrusted, so a name may point anywhere.
#pragma once

#include <vector>

#include "formats/driver/driver.h"
#include "io/file/location.h"
#include "io/remote/remote_options.h"

namespace diskport {

struct PathPolicy {
  // Canonical names of the served directories and of those that the user has allowed. Anything
  // below them may be followed.
  std::vector<std::string> allowed_directories;
  // Follow nothing else outside the image's directory, whatever its format.
  bool confine = false;
  // How remote files are reached, and which of them an image may name.
  RemoteOptions remote;

  bool operator==(const PathPolicy&) const = default;
};

// Whether QEMU would read the name as a protocol, such as json: or nbd://. It does if a colon comes
// before the first slash.
bool names_protocol(const std::string& name);

// Whether a file may be used whatever its format, because of where it is.
bool is_in_allowed_place(const Location& file, const Location& image, const PathPolicy& policy);

// Finds a file that an image names, and applies the rule to it. May block.
class NamedFileLocation {
 public:
  enum Role : uint8_t {
    kBackingFile,
    kDataFile,  // QEMU can record another name for it.
    kOwnFile,   // An extent or the like, in a read-only format.
  };

  // Fails unless the file may at least be probed.
  NamedFileLocation(const Location& image, const std::string& name, Role role,
                    const PathPolicy& policy);

  const Location& location() const { return *location_; }
  // Fails unless the file may be used in this format.
  void require_allowed_as(const Driver& driver) const;

 private:
  [[noreturn]] void refuse(std::string_view reason) const;

  std::string description_;
  LocationPtr location_;
  bool is_in_allowed_place_;
};

}  // namespace diskport
