// An HTTP request and its reply.
#pragma once

#include <chrono>
#include <map>

#include "io/base/host_range.h"
#include "io/remote/url.h"

namespace diskport {

struct HttpCredentials {
  std::string user;
  std::string password;
  // If this is set, the user and the password are an AWS key, which signs for S3 in this region.
  std::string aws_region;
  std::string aws_session_token;

  bool operator==(const HttpCredentials&) const = default;
};

// A GET request, apart from its range.
struct HttpRequest {
  Url url;
  HttpCredentials credentials{};
  bool uses_netrc = true;

  bool operator==(const HttpRequest&) const = default;
};

enum HttpStatus : uint16_t {
  kHttpOk = 200,
  kHttpPartialContent = 206,
  kHttpMultipleChoices = 300,
  kHttpBadRequest = 400,
  kHttpUnauthorized = 401,
  kHttpForbidden = 403,
  kHttpNotFound = 404,
  kHttpProxyAuthenticationRequired = 407,
  kHttpRequestTimeout = 408,
  kHttpGone = 410,
  kHttpRangeNotSatisfiable = 416,
  kHttpTooManyRequests = 429,
  kHttpInternalServerError = 500,
  kHttpBadGateway = 502,
  kHttpServiceUnavailable = 503,
  kHttpGatewayTimeout = 504,
};

struct HttpReply {
  bool is_success() const { return status >= kHttpOk && status < kHttpMultipleChoices; }
  // Some servers send a part of the file with the status of a whole one.
  bool is_partial() const {
    return status == kHttpPartialContent || headers.contains("content-range");
  }
  // Returns "" if there is no such header. `name` is in lower case.
  std::string header(const std::string& name) const {
    const auto found = headers.find(name);
    return found != headers.end() ? found->second : "";
  }

  long status = 0;
  std::map<std::string, std::string> headers;  // The values of a repeated header are joined.
  std::string redirect;                        // The absolute URL that a redirect leads to.
  std::chrono::seconds retry_after{};
  bool was_one_too_many =
      false;               // It is a refusal, and the client now makes fewer requests at once.
  std::string error_page;  // The start of the body, unless it is a success.
};

// Takes the body of a successful reply. It may throw, which ends the transfer with that exception.
// After a failed attempt, it is used again from begin().
class BodyReader {
 public:
  virtual ~BodyReader() = default;

  // Returns false if the body is not wanted. The other calls are then left out.
  virtual bool begin(const HttpReply& reply) = 0;
  virtual void take(ConstBytes bytes) = 0;
  virtual void end() {}
};

}  // namespace diskport
