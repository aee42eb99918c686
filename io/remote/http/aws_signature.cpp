#include "io/remote/http/aws_signature.h"

#include <array>

#include "io/base/text.h"
#include "io/crypto/digest.h"

namespace diskport {
namespace {

constexpr std::string_view kAwsAlgorithm = "AWS4-HMAC-SHA256";

std::string sha256_in_hex(std::string_view text) {
  return hex_of(Digest("sha256", "").of({as_bytes(text)}).bytes());
}

Secret hmac_sha256(ConstBytes key, std::string_view text) {
  return Digest("sha256", "").hmac(key, as_bytes(text));
}

std::string aws_timestamp(std::time_t now) {
  std::tm parts{};
  gmtime_r(&now, &parts);
  std::array<char, 32> text{};
  return {text.data(), std::strftime(text.data(), text.size(), "%Y%m%dT%H%M%SZ", &parts)};
}

}  // namespace

std::vector<std::string> aws_signature_headers(const HttpRequest& request, std::time_t now) {
  const HttpCredentials& credentials = request.credentials;
  const std::string timestamp = aws_timestamp(now);
  const std::string body_hash = sha256_in_hex("");
  std::map<std::string, std::string> headers{
      {"host", request.url.host}, {"x-amz-content-sha256", body_hash}, {"x-amz-date", timestamp}};
  if (!credentials.aws_session_token.empty())
    headers["x-amz-security-token"] = credentials.aws_session_token;

  std::vector<std::string> lines;
  std::string canonical_headers;
  std::string names;
  for (const auto& [name, value] : headers) {
    lines.push_back(fmt::format("{}: {}", name, value));
    canonical_headers += fmt::format("{}:{}\n", name, value);
    names += fmt::format("{}{}", names.empty() ? "" : ";", name);
  }
  const std::string canonical_request =
      fmt::format("GET\n{}\n{}\n{}\n{}\n{}", request.url.path, request.url.query, canonical_headers,
                  names, body_hash);

  // The signing key is derived from the secret through each part of the scope in turn.
  Secret key(as_bytes("AWS4" + credentials.password));
  std::string scope;
  for (const std::string& part : {timestamp.substr(0, timestamp.find('T')), credentials.aws_region,
                                  std::string("s3"), std::string("aws4_request")}) {
    key = hmac_sha256(key.bytes(), part);
    scope += fmt::format("{}{}", scope.empty() ? "" : "/", part);
  }
  const Secret signature =
      hmac_sha256(key.bytes(), fmt::format("{}\n{}\n{}\n{}", kAwsAlgorithm, timestamp, scope,
                                           sha256_in_hex(canonical_request)));
  lines.push_back(fmt::format("Authorization: {} Credential={}/{}, SignedHeaders={}, Signature={}",
                              kAwsAlgorithm, credentials.user, scope, names,
                              hex_of(signature.bytes())));
  return lines;
}

}  // namespace diskport
