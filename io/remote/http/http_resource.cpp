#include "io/remote/http/http_resource.h"

#include <charconv>

namespace diskport {
namespace {

constexpr int kMaxHops = 12;

// Credentials go only to the origin that they were given for.
HttpRequest redirected(HttpRequest request, const Url& target) {
  if (target.origin() != request.url.origin()) request.credentials = {};
  request.url = target;
  return request;
}

// These are the statuses for which RFC 9110 and the documentation of S3 advise another attempt.
bool is_transient(long status) {
  return status == kHttpRequestTimeout || status == kHttpTooManyRequests ||
         status == kHttpInternalServerError || status == kHttpBadGateway ||
         status == kHttpServiceUnavailable || status == kHttpGatewayTimeout;
}

int errno_for(long status) {
  if (status == kHttpNotFound || status == kHttpGone) return ENOENT;
  return status == kHttpUnauthorized || status == kHttpForbidden ? EACCES : EIO;
}

}  // namespace

Task<> HttpResource::get(HostRange range, BodyReader& reader, unsigned max_attempts,
                         const CancelFlag* cancel) {
  const std::function<Task<>()> once = [&] { return attempt(range, reader, cancel); };
  const RetryPolicy policy{max_attempts, client_->options().timeout, cancel};
  co_await with_retries(loop(), name_, policy, once);
}

Task<> HttpResource::attempt(HostRange range, BodyReader& reader, const CancelFlag* cancel) {
  std::optional<Url> target = shortcut_;
  for (int hop = 0; hop < kMaxHops; ++hop) {
    const bool takes_shortcut = hop == 0 && target;
    const HttpRequest original = request();
    const HttpRequest sent = target ? redirected(original, *target) : original;
    Transfer transfer(name_, sent, range, client_->options(), reader);
    HttpReply reply;
    const std::exception_ptr failure =
        co_await failure_of(assign(reply, client_->perform(transfer, cancel)));
    if (!failure && reply.is_success()) {
      shortcut_ = target;
      co_return;
    }
    if (shortcut_ == target) shortcut_.reset();
    if (failure) std::rethrow_exception(failure);
    if (!target) adapt_to(reply);
    if (takes_shortcut || request() != original) {
      target.reset();
    } else if (!reply.redirect.empty()) {
      target = target_of(reply, sent.url);
    } else {
      fail_for(reply);
    }
  }
  fail(ELOOP, "{}: the server's redirects do not end; give the URL of the file itself", name_);
}

Url HttpResource::target_of(const HttpReply& redirect, const Url& from) const {
  try {
    Url target = Url::parse(redirect.redirect);
    if (from.scheme == "https" && target.scheme != "https")
      fail(EPERM, "that would give up encryption; if you accept that, give that URL");
    check_redirect(target);
    return target;
  } catch (const Error& error) {
    fail(EPERM, "{}: its redirect to {} is refused: {}", name_, redirect.redirect, error.what());
  }
}

void HttpResource::fail_for(const HttpReply& reply) const {
  if (reply.status == kHttpRangeNotSatisfiable)
    fail_as<RangeNotSatisfiable>("{}: it has become shorter", name_);
  const std::string cause = fmt::format("the server answers with HTTP status {}", reply.status);
  if (!is_transient(reply.status))
    fail(errno_for(reply.status), "{}: {}; {}", name_, cause, advice_on(reply));
  const std::string text = reply.header("retry-after");
  uint32_t seconds = 0;
  std::from_chars(text.data(), text.data() + text.size(), seconds);
  throw TransientFailure(cause, std::chrono::seconds(seconds));
}

}  // namespace diskport
