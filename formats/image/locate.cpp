#include "formats/image/locate.h"

#include "io/local/local_location.h"

namespace diskport {

LocationPtr locate(const std::string& name) { return LocalLocation::find(name); }

std::string canonical_name_of_file(const std::string& name) {
  const LocationPtr location = locate(name);
  if (location->is_directory()) fail(EISDIR, "{}: it is a directory; give a file in it", name);
  return location->canonical_name();
}

bool names_directory(const std::string& name) {
  std::error_code ignored;
  return std::filesystem::is_directory(name, ignored);
}

}  // namespace diskport
