#pragma once

#include <cstdint>
#include <string>

namespace diskport {

// What AWS's own tools would use for S3. Instance metadata is never looked up.
struct AwsSettings {
  enum class Addressing : uint8_t { kAuto, kPath, kVirtualHost };

  // Reads the environment, and then the profile in the credentials and config files. Fails if a
  // setting is malformed, or the profile gets its credentials in a way that is not supported.
  static AwsSettings load();

  bool is_anonymous() const { return access_key_id.empty(); }

  std::string access_key_id;
  std::string secret_access_key;
  std::string session_token;
  std::string region;
  std::string endpoint_url;  // This is empty for AWS itself.
  std::string ca_bundle;
  Addressing addressing = Addressing::kAuto;
};

bool is_aws_region(std::string_view text);

}  // namespace diskport
