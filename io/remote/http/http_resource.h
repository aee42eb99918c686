#pragma once

#include "io/remote/http/http_client.h"
#include "io/remote/retry.h"

namespace diskport {

struct GetOptions {
  HostRange range{};  // If this is empty, the whole body is asked for.
  unsigned max_attempts = RetryPolicy::kAttemptsAtFirst;
  const CancelFlag* cancel = nullptr;
  // This remembers where the redirects end. Requests that share it go straight there until one
  // is refused or keeps failing, as it does when a signed URL expires. So they also stay with one
  // mirror.
  std::optional<Url>* shortcut = nullptr;
};

// Something that can be fetched with GET. This class follows redirects and retries. A subclass says
// where the resource is, and which credentials it takes.
class HttpResource {
 public:
  HttpResource(std::shared_ptr<HttpClient> client, std::string name, NamedBy named_by)
      : client_(std::move(client)), name_(std::move(name)), named_by_(named_by) {}
  virtual ~HttpResource() = default;

  const std::string& name() const { return name_; }
  ClientLoop& loop() const { return client_->loop(); }

  // Gives `reader` the body of a successful reply.
  // Throws RangeNotSatisfiable, StorageUnavailable, or an Error that explains a refusal.
  // REQUIRES: the caller is a task of loop().
  Task<> get(GetOptions options, BodyReader& reader);

 private:
  using Clock = ClientLoop::Clock;

  // These are called on the loop's thread only.
  virtual HttpRequest request() const = 0;
  // Learns from a reply that is no success. If request() changes, it is sent again.
  virtual void adapt_to(const HttpReply& /*reply*/) {}
  // Returns the remedy for a refusal.
  virtual std::string advice_on(const HttpReply& reply) const = 0;

  Task<> attempt(const GetOptions& options, BodyReader& reader,
                 Clock::time_point keeps_shortcut_until);
  void require_no_passing_fault(const std::exception_ptr& failure, const HttpReply& reply) const;
  Url target_of(const HttpReply& redirect, const Url& from) const;
  [[noreturn]] void fail_for(const HttpReply& reply) const;

  const std::shared_ptr<HttpClient> client_;
  const std::string name_;
  const NamedBy named_by_;
};

// The server says that the file ends before the range starts.
struct RangeNotSatisfiable : ErrorWithCode<EIO> {
  RangeNotSatisfiable(const std::string& name, const std::string& content_range)
      : ErrorWithCode(
            Message::of("{}: the server refuses a range within it; download it yourself", name)),
        may_be_empty(content_range.empty() || content_range == "bytes */0") {}

  bool may_be_empty;
};

}  // namespace diskport
