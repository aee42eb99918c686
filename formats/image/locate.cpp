#include "formats/image/locate.h"

#include "formats/image/datastores.h"
#include "formats/image/moved_images.h"
#include "io/base/text.h"
#include "io/local/local_location.h"
#include "io/remote/http/http_location.h"
#include "io/remote/nbd/nbd_location.h"
#include "io/remote/rbd/rbd_location.h"
#include "io/remote/s3/s3_location.h"
#include "io/remote/url.h"

namespace diskport {

bool names_remote(const StorageName& name) {
  std::error_code ignored;
  // A name with secrets is meant as a remote one, even if its scheme is unknown.
  return (name.protocol() || name.shown() != name.with_secrets()) &&
         !std::filesystem::exists(name.with_secrets(), ignored);
}

LocationPtr locate(const StorageName& name, const RemoteOptions& options) {
  const std::string& path = name.with_secrets();
  const bool has_scheme = path.substr(0, path.find('/')).find(':') != std::string::npos;
  if (std::error_code error;
      names_remote(name) || (has_scheme && std::filesystem::symlink_status(path, error).type() ==
                                               std::filesystem::file_type::not_found))
    return locate_remote(name, options, NamedBy::kUser);
  if (LocationPtr moved = follow_move_links(path, options)) return moved;
  return LocalLocation::find(path);
}

LocationPtr locate_remote(const StorageName& name, const RemoteOptions& options, NamedBy named_by) {
  if (!name.protocol()) {
    fail(ENOENT,
         "{}: there is no such file; a remote path starts with http://, https://, s3://, nbd://, "
         "nbds://, nbd+unix:// or rbd:",
         name);
  }
  try {
    name.require_valid();
    switch (*name.protocol()) {
      case Protocol::kHttp: return locate_http(name.url(), options, named_by);
      case Protocol::kS3: return locate_s3(name.with_secrets(), options, named_by);
      case Protocol::kNbd: return locate_nbd(name.with_secrets(), options, named_by);
      case Protocol::kRbd: break;
    }
    return locate_rbd(name.rbd(), options, named_by);
  } catch (const Error& error) {
    fail(error.code(), "{}: {}", name, error.what());
  }
}

std::string canonical_name_of_file(const StorageName& name) {
  const LocationPtr location = locate(name);
  // Looking for a manifest in remote storage would contact its server.
  if (location->is_directory() && !location->is_remote() && !find_manifest(*location))
    fail(EISDIR, "{}: it is a directory; give a file or a snapshot in it", name);
  return location->canonical_name();
}

bool names_directory(const StorageName& name) {
  const std::string& path = name.with_secrets();
  if (names_remote(name)) return name.protocol() == Protocol::kS3 && is_s3_prefix(path);
  std::error_code ignored;
  return std::filesystem::is_directory(path, ignored) && !find_manifest(*LocalLocation::find(path));
}

std::string base_name_of(const StorageName& name) {
  std::string path = name.shown();
  if (!names_remote(name))
    return std::filesystem::path(path.substr(0, path.find_last_not_of('/') + 1)).filename();
  if (name.protocol() == Protocol::kRbd) path = safe_to_quote(path);
  const bool is_uri = name.protocol() == Protocol::kHttp || name.protocol() == Protocol::kNbd;
  if (is_uri) path = path.substr(0, path.find_first_of("?#"));
  const std::string last = path.substr(path.rfind('/') + 1);
  return is_uri ? percent_decoded(last) : last;
}

}  // namespace diskport
