#include "io/remote/nbd/authorities.h"

#include <unistd.h>

#include <algorithm>

#include "io/base/environment.h"
#include "io/base/parsing.h"
#include "io/base/text.h"

namespace diskport {
namespace {

constexpr const char* kAuthoritiesFile = "ca-cert.pem";
constexpr const char* kSystemBundle = "/etc/ssl/certs/ca-certificates.crt";

bool has_authorities(const std::filesystem::path& directory) {
  return access((directory / kAuthoritiesFile).c_str(), R_OK) == 0;
}

std::vector<std::filesystem::path> usual_certificate_directories() {
  if (geteuid() == 0) return {"/etc/pki/libnbd"};
  const std::filesystem::path home = environment_variable("HOME");
  if (home.empty()) return {};
  return {home / ".pki/libnbd", home / ".config/pki/libnbd"};
}

std::vector<std::string_view> parameters_of(std::string_view uri) {
  uri = uri.substr(0, uri.find('#'));
  return split(uri.substr(std::min(uri.find('?'), uri.size() - 1) + 1), "&;");
}

}  // namespace

bool needs_authorities(const std::string& uri) {
  const auto names_key = [](std::string_view each) { return each.starts_with("tls-psk-file="); };
  return lower_case(uri).starts_with("nbds") && std::ranges::none_of(parameters_of(uri), names_key);
}

Authorities::Authorities(const std::string& uri, const RemoteOptions& options) {
  constexpr std::string_view kKey = "tls-certificates=";
  for (const std::string_view encoded : parameters_of(uri)) {
    const std::string parameter = percent_decoded(encoded);
    if (!lower_case(parameter).starts_with(kKey)) continue;
    directory_ = parameter.substr(kKey.size());
    if (directory_.empty() || !has_authorities(directory_)) {
      fail(EACCES, "{}: the server cannot be verified, since {} cannot be read; correct the path",
           uri, (directory_ / kAuthoritiesFile).native());
    }
  }
  if (options.ca_file.empty()) {
    for (const std::filesystem::path& usual : usual_certificate_directories()) {
      if (directory_.empty() && has_authorities(usual)) directory_ = usual;
    }
  }
  if (!directory_.empty()) return;
  directory_ = made_.emplace().path();
  const std::filesystem::path bundle = options.ca_file.empty() ? kSystemBundle : options.ca_file;
  std::error_code ignored;
  create_symlink(absolute(bundle), directory_ / kAuthoritiesFile, ignored);
  if (has_authorities(directory_)) return;
  fail(EACCES, "{}: the server cannot be verified, since {} cannot be read; {}", uri,
       bundle.native(), Remedy::kCaFile);
}

}  // namespace diskport
