#include "io/remote/s3/aws_settings.h"

#include <algorithm>
#include <filesystem>

#include "io/base/environment.h"
#include "io/base/parsing.h"
#include "io/base/text.h"
#include "io/crypto/secret.h"
#include "io/remote/s3/aws_file.h"

namespace diskport {
namespace {

std::string aws_variable(const char* name) {
  return std::string(trimmed(environment_variable(name)));
}

std::string first_given(std::initializer_list<std::string> values) {
  const auto* found = std::ranges::find_if_not(values, &std::string::empty);
  return found != values.end() ? *found : "";
}

// A file that does not exist counts as empty.
std::map<std::string, AwsSection> read_aws_file(const char* variable, const char* default_name) {
  std::string path =
      first_given({environment_variable(variable), fmt::format("~/.aws/{}", default_name)});
  if (path.starts_with("~/")) path.replace(0, 1, home_directory());
  if (std::error_code hidden; !std::filesystem::exists(path, hidden)) return {};
  const Secret content = read_secret_file(path);
  return parse_aws_file(as_text(content.bytes()), path);
}

// Returns the settings of the chosen profile from both files, with those of its services.
AwsSection read_profile() {
  const std::string name =
      first_given({aws_variable("AWS_PROFILE"), aws_variable("AWS_DEFAULT_PROFILE"), "default"});
  auto credentials = read_aws_file("AWS_SHARED_CREDENTIALS_FILE", "credentials");
  auto config = read_aws_file("AWS_CONFIG_FILE", "config");
  if (name != "default" && !credentials.contains(name) && !config.contains("profile " + name)) {
    fail(EINVAL,
         "neither ~/.aws/credentials nor ~/.aws/config has the profile \"{}\"; correct AWS_PROFILE",
         name);
  }
  // merge() keeps what is there already, so these are in order of precedence.
  AwsSection profile = credentials[name];
  // A token belongs to the keys beside it.
  if (profile.contains("aws_access_key_id")) profile.try_emplace("aws_session_token");
  profile.merge(config["profile " + name]);
  if (name == "default") profile.merge(config[name]);
  if (profile.contains("services")) profile.merge(config["services " + profile["services"]]);
  return profile;
}

void take_keys(AwsSection& profile, AwsSettings& settings) {
  settings.access_key_id = aws_variable("AWS_ACCESS_KEY_ID");
  settings.secret_access_key = aws_variable("AWS_SECRET_ACCESS_KEY");
  settings.session_token = aws_variable("AWS_SESSION_TOKEN");
  if (settings.access_key_id.empty() && settings.secret_access_key.empty()) {
    settings.access_key_id = profile["aws_access_key_id"];
    settings.secret_access_key = profile["aws_secret_access_key"];
    settings.session_token = profile["aws_session_token"];
    for (const char* key : {"role_arn", "sso_session", "sso_start_url", "credential_process"}) {
      if (!settings.is_anonymous() || !profile.contains(key)) continue;
      fail(ENOTSUP,
           "the AWS profile gets its keys through {}, which is not supported; put them into the "
           "environment with `aws configure export-credentials`",
           key);
    }
  }
  if (settings.access_key_id.empty() != settings.secret_access_key.empty()) {
    fail(EINVAL,
         "only one of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY is set, in the environment or in "
         "the profile; set both, or neither for anonymous access");
  }
  // These go into headers, where a line break would start another.
  const auto is_visible = [](char letter) { return letter > ' ' && letter <= '~'; };
  if (!std::ranges::all_of(
          settings.access_key_id + settings.secret_access_key + settings.session_token, is_visible))
    fail(EINVAL,
         "an AWS key or session token has a space or a character that is not ASCII; copy it again");
}

}  // namespace

bool is_aws_region(std::string_view text) {
  constexpr size_t kMaxLength = 63;
  return !text.empty() && text.size() <= kMaxLength &&
         lower_case(text).find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789-_") ==
             std::string::npos;
}

AwsSettings AwsSettings::load() {
  forbid_core_files();
  AwsSection profile = read_profile();
  AwsSettings settings;
  take_keys(profile, settings);
  settings.region = first_given({aws_variable("AWS_REGION"), aws_variable("AWS_DEFAULT_REGION"),
                                 profile["region"], "us-east-1"});
  if (!is_aws_region(settings.region))
    fail(EINVAL, "\"{}\" is not an AWS region; give one such as eu-west-1", settings.region);
  settings.endpoint_url =
      first_given({aws_variable("AWS_ENDPOINT_URL_S3"), aws_variable("AWS_ENDPOINT_URL"),
                   profile["s3.endpoint_url"], profile["endpoint_url"]});
  settings.ca_bundle = first_given({aws_variable("AWS_CA_BUNDLE"), profile["ca_bundle"]});
  const Choices<Addressing> styles{{"auto", Addressing::kAuto},
                                   {"path", Addressing::kPath},
                                   {"virtual", Addressing::kVirtualHost}};
  try {
    settings.addressing =
        parse_choice(lower_case(first_given({profile["s3.addressing_style"], "auto"})), styles);
  } catch (const Error& error) {
    fail(EINVAL, "addressing_style in the AWS profile: {}", error.what());
  }
  return settings;
}

}  // namespace diskport
