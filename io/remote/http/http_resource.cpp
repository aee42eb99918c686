#include "io/remote/http/http_resource.h"

#include "io/base/text.h"

namespace diskport {
namespace {

constexpr int kMaxHops = 12;

// Credentials go only to the origin that they were given for. libcurl would send those of the entry
// "default" in .netrc to any host.
HttpRequest redirected(HttpRequest request, const Url& target) {
  if (target.origin() != request.url.origin()) request.credentials = {};
  request.uses_netrc &= target.host == request.url.host;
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

Task<> HttpResource::get(GetOptions options, BodyReader& reader) {
  std::optional<Url> own_shortcut;
  if (options.shortcut == nullptr) options.shortcut = &own_shortcut;
  // Another mirror has another ETag, so this one gets half of the attempts, unless they are slow.
  unsigned attempts = 0;
  const Clock::time_point patience = Clock::now() + client_->options().attempt_timeout() / 2;
  const std::function<Task<>()> once = [&] {
    const bool stays = *options.shortcut && ++attempts < options.max_attempts / 2;
    return attempt(options, reader, stays ? patience : Clock::time_point());
  };
  const RetryPolicy policy{options.max_attempts, client_->options().timeout, options.cancel};
  co_await with_retries(loop(), name_, policy, once);
}

Task<> HttpResource::attempt(const GetOptions& options, BodyReader& reader,
                             Clock::time_point keeps_shortcut_until) {
  std::optional<Url>& shortcut = *options.shortcut;
  std::optional<Url> target = shortcut;
  for (int hop = 0; hop < kMaxHops; ++hop) {
    const bool takes_shortcut = hop == 0 && target;
    const HttpRequest original = request();
    const HttpRequest sent = target ? redirected(original, *target) : original;
    Transfer transfer(name_, sent, options.range, client_->options(), reader);
    HttpReply reply;
    const std::exception_ptr failure =
        co_await failure_of(assign(reply, client_->perform(transfer, options.cancel)));
    if (!failure && reply.is_success()) {
      shortcut = target;
      co_return;
    }
    if (reply.was_one_too_many && reply.retry_after.count() == 0) {
      --hop;
      continue;
    }
    if (Clock::now() < keeps_shortcut_until) require_no_passing_fault(failure, reply);
    if (shortcut == target) shortcut.reset();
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

void HttpResource::require_no_passing_fault(const std::exception_ptr& failure,
                                            const HttpReply& reply) const {
  try {
    if (failure) std::rethrow_exception(failure);
  } catch (const TransientFailure&) {
    throw;
  } catch (const Error&) {
    return;
  }
  if (is_transient(reply.status)) fail_for(reply);
}

Url HttpResource::target_of(const HttpReply& redirect, const Url& from) const {
  // There is no telling where the secrets are in a URL that cannot be parsed.
  std::string shown = "another kind of URL";
  try {
    Url target = Url::parse(redirect.redirect);
    shown = target.name();
    if (from.scheme == "https" && target.scheme != "https")
      fail(EPERM, "that would give up encryption; if you accept that, give that URL");
    if (named_by_ == NamedBy::kImage &&
        !is_allowed_url(target.target(), client_->options().allowed_urls))
      fail(EPERM, "an image has named the URL; if you trust it, also {} {}", Remedy::kAllowUrl,
           shell_word(target.origin() + "/"));
    return target;
  } catch (const Error& error) {
    fail(EPERM, "{}: its redirect to {} is refused: {}", name_, shown, error.what());
  }
}

void HttpResource::fail_for(const HttpReply& reply) const {
  if (reply.status == kHttpRangeNotSatisfiable)
    throw RangeNotSatisfiable(name_, reply.header("content-range"));
  const std::string cause = fmt::format("the server answers with HTTP status {}", reply.status);
  if (!is_transient(reply.status))
    fail(errno_for(reply.status), "{}: {}; {}", name_, cause, advice_on(reply));
  throw TransientFailure(cause, reply.retry_after);
}

}  // namespace diskport
