#include "io/remote/http/http_location.h"

#include "io/base/text.h"
#include "io/crypto/digest.h"
#include "io/remote/http/object_location.h"

namespace diskport {
namespace {

struct WebAddress {
  std::shared_ptr<HttpClient> client;
  Url url;
  NamedBy named_by;
};

class WebResource final : public HttpResource {
 public:
  explicit WebResource(const WebAddress& address)
      : HttpResource(address.client, address.url.name(), address.named_by), address_(address) {}

 private:
  HttpRequest request() const override {
    const std::string& user_info = address_.url.user_info;
    const size_t colon = std::min(user_info.find(':'), user_info.size());
    HttpRequest request{address_.url};
    request.credentials.user = percent_decoded(user_info.substr(0, colon));
    if (colon < user_info.size())
      request.credentials.password = percent_decoded(user_info.substr(colon + 1));
    return request;
  }

  std::string advice_on(const HttpReply& reply) const override {
    switch (reply.status) {
      case kHttpNotFound:
      case kHttpGone: return "the file is not found, so check the URL";
      case kHttpUnauthorized:
        return address_.url.user_info.empty()
                   ? "put a valid login and password for the host into ~/.netrc"
                   : "correct the user and the password in the URL";
      case kHttpForbidden:
        return "access is denied, so check the credentials, and whether a signed URL has expired";
      case kHttpProxyAuthenticationRequired:
        return "give the proxy's user and password in http_proxy or https_proxy";
      default: return "check the URL and the server's log";
    }
  }

  const WebAddress address_;
};

class HttpLocation final : public ObjectLocation {
 public:
  explicit HttpLocation(WebAddress address)
      : ObjectLocation(std::make_shared<WebResource>(address)), address_(std::move(address)) {}

  // The query and the user may choose the file, but must not show.
  FileId id() const override {
    const std::string hidden = address_.url.user_info + "?" + address_.url.query;
    return fmt::format("{} {:x}", name(), fingerprint_of(as_bytes(hidden)));
  }

  LocationPtr resolve(const std::string& name, Fallback /*fallback*/) const override {
    // Some web servers take a backslash for a slash, even if it is encoded.
    if (name.find('\\') != std::string::npos) fail(EPERM, "the name has a backslash");
    return at_path(path_relative_to(address_.url.path, percent_encoded(name)));
  }

 private:
  std::shared_ptr<const ObjectLocation> with_suffix(std::string_view suffix) const override {
    return at_path(address_.url.path + std::string(suffix));
  }

  // The query is kept, since a token in it may be valid for the whole directory.
  std::shared_ptr<const HttpLocation> at_path(std::string path) const {
    WebAddress other = address_;
    if (leaves_directory(address_.url.path, path)) other.named_by = NamedBy::kImage;
    other.url.path = std::move(path);
    return std::make_shared<HttpLocation>(std::move(other));
  }

  const WebAddress address_;
};

}  // namespace

LocationPtr locate_http(Url url, const RemoteOptions& options, NamedBy named_by) {
  if (url.path.ends_with('/') && url.query.empty())
    fail(EISDIR, "a web server cannot list a directory; give the URL of a file");
  return std::make_shared<HttpLocation>(
      WebAddress{std::make_shared<HttpClient>(options), std::move(url), named_by});
}

}  // namespace diskport
