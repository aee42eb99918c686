#include "formats/image/locate.h"

#include "formats/image/datastores.h"
#include "io/base/text.h"
#include "io/local/local_location.h"
#include "io/remote/http/http_location.h"
#include "io/remote/nbd/nbd_location.h"
#include "io/remote/rbd/rbd_location.h"
#include "io/remote/s3/s3_location.h"
#include "io/remote/url.h"

namespace diskport {
namespace {

// The options of an RBD name are left out, since one that is refused may be a key.
std::string without_rbd_options(const std::string& name) {
  constexpr std::string_view kScheme = "rbd:";
  return name.starts_with(kScheme) ? name.substr(0, name.find(':', kScheme.size())) : name;
}

// A URL may be refused because of a character in its credentials, which then cannot be told from
// the rest. So this leaves out whatever could belong to them.
std::string name_of_refused(const std::string& url) {
  if (protocol_of(url) != Protocol::kHttp) return without_rbd_options(url);
  const size_t after_scheme = url.find("//") + 2;
  const std::string rest = url.substr(std::max(after_scheme, url.rfind('@') + 1));
  const bool is_in_query = url.find('?') < url.rfind('@') && url.rfind('@') != std::string::npos;
  return url.substr(0, after_scheme) + (is_in_query ? "..." : rest.substr(0, rest.find('?')));
}

}  // namespace

bool names_remote(const std::string& name) {
  std::error_code ignored;
  return protocol_of(name) && !std::filesystem::exists(name, ignored);
}

LocationPtr locate(const std::string& name, const RemoteOptions& options) {
  if (names_remote(name)) return locate_remote(name, options, NamedBy::kUser);
  try {
    return LocalLocation::find(name);
  } catch (const Error& error) {
    const bool looks_remote = name.substr(0, name.find('/')).find(':') != std::string::npos;
    if (error.code() != ENOENT || !looks_remote) throw;
    throw Error(ENOENT, error.message().with_remedy("a remote path starts with http://, https://, "
                                                    "s3://, nbd://, nbds://, nbd+unix:// or rbd:"));
  }
}

LocationPtr locate_remote(const std::string& url, const RemoteOptions& options, NamedBy named_by) {
  try {
    switch (*protocol_of(url)) {
      case Protocol::kHttp: return locate_http(url, options, named_by);
      case Protocol::kS3: return locate_s3(url, options, named_by);
      case Protocol::kNbd: return locate_nbd(url, options, named_by);
      case Protocol::kRbd: break;
    }
    return locate_rbd(url, options, named_by);
  } catch (const Error& error) {
    fail(error.code(), "{}: {}", name_of_refused(url), error.what());
  }
}

std::string canonical_name_of_file(const std::string& name) {
  const LocationPtr location = locate(name);
  // Looking for a manifest in remote storage would contact its server.
  if (location->is_directory() && !location->is_remote() && !find_manifest(*location))
    fail(EISDIR, "{}: it is a directory; give a file or a snapshot in it", name);
  return location->canonical_name();
}

bool names_directory(const std::string& name) {
  if (names_remote(name)) return protocol_of(name) == Protocol::kS3 && is_s3_prefix(name);
  std::error_code ignored;
  return std::filesystem::is_directory(name, ignored) && !find_manifest(*LocalLocation::find(name));
}

std::string base_name_of(const std::string& name) {
  if (!names_remote(name))
    return std::filesystem::path(name.substr(0, name.find_last_not_of('/') + 1)).filename();
  std::string path = without_rbd_options(without_credentials(name));
  const bool is_uri = protocol_of(name) == Protocol::kHttp || protocol_of(name) == Protocol::kNbd;
  if (is_uri) path = path.substr(0, path.find_first_of("?#"));
  const std::string last = path.substr(path.rfind('/') + 1);
  return is_uri ? percent_decoded(last) : last;
}

}  // namespace diskport
