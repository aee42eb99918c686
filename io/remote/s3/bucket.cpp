#include "io/remote/s3/bucket.h"

#include "io/base/log.h"
#include "io/base/text.h"
#include "io/remote/s3/listing.h"

namespace diskport {
namespace {

constexpr size_t kMaxKeysPerPage = 1000;
// A full page of the longest keys takes about a quarter of this.
constexpr size_t kMaxPageSize = 16 * kMiB;
// These bound the time and the memory that a server can take with an endless listing.
constexpr size_t kMaxPages = 10'000;
constexpr size_t kMaxListingSize = 128 * kMiB;

// A query is signed as it is sent, so it must be in the canonical form of S3: the parameters are
// sorted, and even slashes are encoded.
std::string canonical_query(const std::map<std::string, std::string>& parameters) {
  std::string query;
  for (const auto& [key, value] : parameters) {
    query += fmt::format("{}{}=", query.empty() ? "" : "&", key);
    for (const char& byte : value) query += byte == '/' ? "%2F" : percent_encoded({&byte, 1});
  }
  return query;
}

// If the key is below one of the skipped directories, returns a key that sorts after all of them
// that are. Otherwise it returns "".
std::string key_past_skipped(const std::string& key, size_t prefix_length,
                             std::span<const std::string_view> skipped) {
  const std::string path = "/" + key;
  for (const std::string_view name : skipped) {
    const size_t found = path.find(fmt::format("/{}/", name), prefix_length);
    if (found != std::string::npos) return key.substr(0, found + name.size()) + "/\U0010ffff";
  }
  return "";
}

class PageReader final : public BodyReader {
 public:
  bool begin(const HttpReply& /*reply*/) override {
    document_.clear();
    return true;
  }
  void take(ConstBytes bytes) override {
    document_ += as_text(bytes);
    if (document_.size() > kMaxPageSize)
      throw TransientFailure("a page of the listing is too long");
  }
  void end() override {
    page = ListingPage::parse(document_);
    if (!page) throw TransientFailure("the reply is not a listing of S3");
  }

  std::optional<ListingPage> page;

 private:
  std::string document_;
};

}  // namespace

// An object, or with an empty key a query of the bucket itself.
class Bucket::Resource final : public HttpResource {
 public:
  Resource(std::shared_ptr<Bucket> bucket, std::string name, std::string key, std::string query,
           NamedBy named_by)
      : HttpResource(bucket->client_, std::move(name), named_by),
        bucket_(std::move(bucket)),
        key_(std::move(key)),
        query_(std::move(query)) {}

 private:
  HttpRequest request() const override { return bucket_->request_for(key_, query_); }
  void adapt_to(const HttpReply& reply) override { bucket_->adapt_to(reply); }
  std::string advice_on(const HttpReply& reply) const override { return bucket_->advice_on(reply); }

  const std::shared_ptr<Bucket> bucket_;
  const std::string key_;
  const std::string query_;
};

Bucket::Bucket(std::string name, RemoteOptions options)
    : name_(std::move(name)), settings_(AwsSettings::load()) {
  if (name_.empty() || name_.starts_with('.') ||
      lower_case(name_).find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789-._") !=
          std::string::npos)
    fail(EINVAL, "it has no valid bucket name; write s3://BUCKET/KEY");
  try {
    url_for("");
  } catch (const Error& error) {
    fail(EINVAL, "the endpoint {} from AWS_ENDPOINT_URL or the profile is not valid: {}",
         safe_to_quote(settings_.endpoint_url), error.what());
  }
  if (options.ca_file.empty()) options.ca_file = settings_.ca_bundle;
  client_ = std::make_shared<HttpClient>(std::move(options));
}

Url Bucket::url_for(const std::string& key) const {
  const bool is_aws = settings_.endpoint_url.empty();
  Url url = Url::parse(is_aws ? fmt::format("https://s3.{}.amazonaws.com{}", settings_.region,
                                            settings_.region.starts_with("cn-") ? ".cn" : "")
                              : settings_.endpoint_url);
  if (!url.path.ends_with('/')) url.path += '/';
  // AWS's certificate does not cover a name with dots, and other servers often have no DNS entry
  // for their buckets.
  const bool suits_host_name =
      is_aws && lower_case(name_) == name_ && name_.find_first_of("._") == std::string::npos;
  if (settings_.addressing == AwsSettings::Addressing::kVirtualHost ||
      (settings_.addressing == AwsSettings::Addressing::kAuto && suits_host_name)) {
    url.host = lower_case(name_) + "." + url.host;
  } else {
    url.path += name_ + "/";
  }
  url.path += percent_encoded(key);
  return url;
}

HttpRequest Bucket::request_for(const std::string& key, const std::string& query) const {
  HttpRequest request{.url = url_for(key), .uses_netrc = false};
  request.url.query = query;
  if (settings_.is_anonymous()) return request;
  request.credentials = {.user = settings_.access_key_id,
                         .password = settings_.secret_access_key,
                         .aws_region = settings_.region,
                         .aws_session_token = settings_.session_token};
  return request;
}

void Bucket::adapt_to(const HttpReply& refusal) {
  for (const std::string& region :
       {s3_error_field(refusal.error_page, "Region"), refusal.header("x-amz-bucket-region")}) {
    if (is_aws_region(region)) settings_.region = region;
  }
  if (refusal.status != kHttpBadRequest && refusal.status != kHttpForbidden) return;
  // Temporary keys expire, and whoever renews them writes the new ones to the same file.
  try {
    const AwsSettings now = AwsSettings::load();
    settings_.access_key_id = now.access_key_id;
    settings_.secret_access_key = now.secret_access_key;
    settings_.session_token = now.session_token;
  } catch (const Error& error) {
    log::debug("{}", error.what());
  }
}

std::string Bucket::advice_on(const HttpReply& refusal) const {
  const std::string code = s3_error_field(refusal.error_page, "Code");
  std::string_view advice = "check the endpoint and the region";
  if (code == "NoSuchBucket") {
    advice = "check the bucket's name and AWS_ENDPOINT_URL";
  } else if (refusal.status == kHttpNotFound) {
    advice = "check the key, or end it with a slash to serve a prefix";
  } else if (code == "InvalidObjectState") {
    advice = "the object is archived, so restore it first";
  } else if (code == "RequestTimeTooSkewed") {
    advice = "set this machine's clock";
  } else if (code == "ExpiredToken" || code == "InvalidToken") {
    advice = "renew the session token";
  } else if (refusal.status == kHttpForbidden || refusal.status == kHttpUnauthorized) {
    advice = settings_.is_anonymous()
                 ? "no credentials were found, so set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
                   "or AWS_PROFILE"
                 : "check the credentials, which need s3:GetObject, and s3:ListBucket for a prefix";
  }
  return code.empty() ? std::string(advice) : fmt::format("{}: {}", code, advice);
}

std::shared_ptr<HttpResource> Bucket::object(const std::string& key, NamedBy named_by) {
  return std::make_shared<Resource>(shared_from_this(), url_of(key), key, "", named_by);
}

std::vector<std::string> Bucket::list(const std::string& prefix, const ListingScope& scope) {
  // XML cannot carry all the bytes that a key may have, so the keys are asked for percent-encoded.
  std::map<std::string, std::string> parameters{
      {"encoding-type", "url"},
      {"list-type", "2"},
      {"max-keys", std::to_string(std::min(scope.limit, kMaxKeysPerPage))}};
  if (!prefix.empty()) parameters["prefix"] = prefix;
  if (!scope.is_recursive) parameters["delimiter"] = "/";
  std::vector<std::string> keys;
  size_t size = 0;
  for (size_t pages = 0; pages < kMaxPages && size < kMaxListingSize; ++pages) {
    if (Scheduler::is_stopping()) fail(ECANCELED, "{}: the server is stopping", url_of(prefix));
    Resource resource(shared_from_this(), url_of(prefix), "", canonical_query(parameters),
                      NamedBy::kUser);
    PageReader reader;
    resource.loop().run(resource.get({}, reader));
    std::string skip_to;
    for (std::string& key : reader.page->keys) {
      size += sizeof(std::string) + key.size();
      skip_to = key_past_skipped(key, prefix.size(), scope.skipped);
      if (key.starts_with(prefix) && skip_to.empty() && keys.size() < scope.limit)
        keys.push_back(std::move(key));
    }
    if (!reader.page->is_truncated || keys.size() == scope.limit) return keys;
    if (!skip_to.empty() && std::exchange(parameters["start-after"], skip_to) != skip_to) {
      parameters.erase("continuation-token");
      continue;
    }
    const std::string& token = reader.page->continuation_token;
    if (token.empty() || std::exchange(parameters["continuation-token"], token) == token)
      fail(EIO, "{}: the server's listing does not advance; give the key of one object",
           url_of(prefix));
  }
  fail(EFBIG, "{}: it has too many objects to list; give a longer prefix", url_of(prefix));
}

}  // namespace diskport
