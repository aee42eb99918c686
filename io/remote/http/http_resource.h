#pragma once

#include "io/remote/http/http_client.h"
#include "io/remote/retry.h"

namespace diskport {

// Something that can be fetched with GET. This class follows redirects and retries. A subclass says
// where the resource is, and which credentials it takes.
class HttpResource {
 public:
  HttpResource(std::shared_ptr<HttpClient> client, std::string name)
      : client_(std::move(client)), name_(std::move(name)) {}
  virtual ~HttpResource() = default;

  const std::string& name() const { return name_; }
  ClientLoop& loop() const { return client_->loop(); }

  // Gives `reader` the body of a successful reply. The range may be empty, for the whole body.
  // Throws RangeNotSatisfiable, StorageUnavailable, or an Error that explains a refusal.
  // REQUIRES: the caller is a task of loop().
  Task<> get(HostRange range, BodyReader& reader, unsigned max_attempts,
             const CancelFlag* cancel = nullptr);

 private:
  // These are called on the loop's thread only.
  virtual HttpRequest request() const = 0;
  // Fails if a redirect must not lead there.
  virtual void check_redirect(const Url& /*target*/) const {}
  // Learns from a reply that is no success. If request() changes, it is sent again.
  virtual void adapt_to(const HttpReply& /*reply*/) {}
  // Returns the remedy for a refusal.
  virtual std::string advice_on(const HttpReply& reply) const = 0;

  Task<> attempt(HostRange range, BodyReader& reader, const CancelFlag* cancel);
  Url target_of(const HttpReply& redirect, const Url& from) const;
  [[noreturn]] void fail_for(const HttpReply& reply) const;

  const std::shared_ptr<HttpClient> client_;
  const std::string name_;
  // Where the last redirects ended. Requests go straight there until one fails, as it does when a
  // signed URL expires.
  std::optional<Url> shortcut_;
};

// The file is shorter than the start of the range.
struct RangeNotSatisfiable : ErrorWithCode<EIO> {
  using ErrorWithCode::ErrorWithCode;
};

}  // namespace diskport
