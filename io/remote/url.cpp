#include "io/remote/url.h"

#include <algorithm>

#include "io/base/parsing.h"
#include "io/base/text.h"

namespace diskport {
namespace {

constexpr std::string_view kAfterScheme = "://";

bool stays_within(std::string_view url, std::string_view prefix) {
  if (!url.starts_with(prefix)) return false;
  // "https://example.com" must allow neither example.com.net nor example.com@other.net.
  const size_t slashes = prefix.find(kAfterScheme);
  const bool ends_in_host =
      slashes != std::string_view::npos && !prefix.ends_with(kAfterScheme) &&
      prefix.find('/', slashes + kAfterScheme.size()) == std::string_view::npos;
  return !ends_in_host || url.size() == prefix.size() || url[prefix.size()] == '/';
}

std::string encoded_for_request(std::string_view text) {
  std::string result;
  for (const char& byte : text) {
    const bool is_plain = byte > ' ' && byte <= '~' && byte != '"' && byte != '\\';
    result += is_plain ? std::string(1, byte) : percent_encoded({&byte, 1});
  }
  return result;
}

// Removes the text from the first `separator` on, and returns what followed that.
std::string_view cut_off(std::string_view& text, char separator) {
  const size_t at = text.find(separator);
  if (at == std::string_view::npos) return {};
  const std::string_view rest = text.substr(at + 1);
  text = text.substr(0, at);
  return rest;
}

bool is_valid_host(std::string_view host) {
  constexpr std::string_view kInHost = "abcdefghijklmnopqrstuvwxyz0123456789-._:[]%";
  if (host.empty() || host.find_first_not_of(kInHost) != std::string_view::npos) return false;
  std::string_view name = host.substr(host.rfind(']') + 1);
  return cut_off(name, ':').find_first_not_of("0123456789") == std::string_view::npos;
}

}  // namespace

std::optional<Protocol> protocol_of(std::string_view name) {
  if (name.starts_with("rbd:")) return Protocol::kRbd;
  const size_t slashes = name.find(kAfterScheme);
  if (slashes == std::string_view::npos) return std::nullopt;
  const std::string scheme = lower_case(name.substr(0, slashes));
  if (scheme == "http" || scheme == "https") return Protocol::kHttp;
  if (scheme == "s3") return Protocol::kS3;
  for (const std::string_view nbd :
       {"nbd", "nbds", "nbd+unix", "nbds+unix", "nbd+vsock", "nbds+vsock"}) {
    if (scheme == nbd) return Protocol::kNbd;
  }
  return std::nullopt;
}

bool leads_to_local_socket(std::string_view url) {
  return protocol_of(url) == Protocol::kNbd && url.find('+') < url.find(kAfterScheme);
}

bool is_allowed_url(std::string_view url, const std::vector<std::string>& prefixes) {
  // Web servers differ in what they take for the end of a component, so all candidates count.
  const std::string path =
      percent_decoded(protocol_of(url) == Protocol::kHttp ? url.substr(0, url.find('?')) : url);
  return std::ranges::count(split(path, "/\\;#"), "..") == 0 &&
         std::ranges::any_of(prefixes,
                             [&](const std::string& prefix) { return stays_within(url, prefix); });
}

std::string path_relative_to(std::string_view path, std::string_view name) {
  if (name.starts_with('/')) fail(EPERM, "a remote image cannot name a local file");

  std::string result(path.substr(0, path.rfind('/')));
  for (const std::string_view component : split(name, "/")) {
    if (component == ".." && result.empty()) fail(EPERM, "the name leads out of the server");
    if (component == "..") {
      result.resize(result.rfind('/'));
    } else if (component != ".") {
      (result += '/') += component;
    }
  }
  return result;
}

Url Url::parse(std::string_view text) {
  if (protocol_of(text) != Protocol::kHttp) fail(EINVAL, "it is not an http:// or https:// URL");
  Url url;
  url.scheme = lower_case(text.substr(0, text.find(kAfterScheme)));
  text.remove_prefix(url.scheme.size() + kAfterScheme.size());
  cut_off(text, '#');
  const std::string_view query = cut_off(text, '?');
  url.query = encoded_for_request(query);
  url.path = "/" + encoded_for_request(cut_off(text, '/'));
  if (const size_t at_sign = text.rfind('@'); at_sign != std::string_view::npos) {
    url.user_info = text.substr(0, at_sign);
    text.remove_prefix(at_sign + 1);
  }
  const std::string_view default_port = url.scheme == "http" ? ":80" : ":443";
  if (text.ends_with(default_port)) text.remove_suffix(default_port.size());
  url.host = lower_case(text);
  // These are more likely left from pasting than part of a password or a signature.
  const bool is_one_word =
      (url.user_info + std::string(query)).find_first_of(" \"\n") == std::string::npos;
  if (!is_valid_host(url.host) || !is_one_word)
    fail(EINVAL,
         "it is not a valid URL; check its host and port, and percent-encode its password and "
         "query, as in %2F for a slash");
  return url;
}

}  // namespace diskport
