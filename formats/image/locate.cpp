#include "formats/image/locate.h"

#include "io/local/local_location.h"

namespace diskport {

LocationPtr locate(const std::string& name) { return LocalLocation::find(name); }

bool names_directory(const std::string& name) {
  std::error_code ignored;
  return std::filesystem::is_directory(name, ignored);
}

}  // namespace diskport
