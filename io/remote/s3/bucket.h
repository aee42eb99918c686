#pragma once

#include "io/remote/http/http_resource.h"
#include "io/remote/s3/aws_settings.h"

namespace diskport {

struct ListingScope {
  size_t limit = SIZE_MAX;
  bool is_recursive = true;  // If not, each directory is one key, which ends with a slash.
  std::span<const std::string_view> skipped{};  // The names of directories to leave out.
};

// A bucket, and how to reach it.
class Bucket : public std::enable_shared_from_this<Bucket> {
 public:
  // Fails if the name or AWS's settings are not valid.
  Bucket(std::string name, RemoteOptions options);

  // Returns "s3://BUCKET/KEY".
  std::string url_of(const std::string& key) const { return "s3://" + name_ + "/" + key; }
  std::shared_ptr<HttpResource> object(const std::string& key, NamedBy named_by);
  // Returns the keys that start with `prefix`, in order. Blocks.
  std::vector<std::string> list(const std::string& prefix, const ListingScope& scope);

 private:
  class Resource;

  Url url_for(const std::string& key) const;
  HttpRequest request_for(const std::string& key, const std::string& query) const;
  void adapt_to(const HttpReply& refusal);
  std::string advice_on(const HttpReply& refusal) const;

  const std::string name_;
  AwsSettings settings_;  // After the constructor, only the client's thread uses it.
  std::shared_ptr<HttpClient> client_;
};

}  // namespace diskport
