// The names of remote files, as text. Nothing here touches the network.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace diskport {

enum class Protocol : uint8_t { kHttp, kS3, kNbd, kRbd };

// Returns nothing unless `name` starts with the scheme of a kind of remote storage.
std::optional<Protocol> protocol_of(std::string_view name);

// Whether this is an NBD URI for a Unix socket or a vsock, which no image may name.
bool leads_to_local_socket(std::string_view url);

// Whether `url` starts with one of the prefixes, and stays there. It does not if the prefix ends
// inside its host or port, or if its path has "..".
bool is_allowed_url(std::string_view url, const std::vector<std::string>& prefixes);

// Returns the path of `name` relative to the file at `path`, with its "." and ".." resolved. Fails
// if the name is absolute or climbs above the root.
std::string path_relative_to(std::string_view path, std::string_view name);
// Whether `other` is outside the directory of the file at `path`.
inline bool leaves_directory(std::string_view path, std::string_view other) {
  return !other.starts_with(path.substr(0, path.rfind('/') + 1));
}

// An http:// or https:// URL. All fields are percent-encoded.
struct Url {
  // Encodes spaces and other bytes that a request cannot carry. Fails if there is no valid host.
  static Url parse(std::string_view text);

  std::string origin() const { return scheme + "://" + host; }
  // Returns the URL for messages, which has no credentials.
  std::string name() const { return origin() + path; }
  // Returns the URL for a request, in which the user's name and password travel apart.
  std::string target() const { return name() + (query.empty() ? "" : "?" + query); }
  bool operator==(const Url&) const = default;

  std::string scheme;
  std::string user_info;
  std::string host;  // This includes the port, unless that is the default.
  std::string path;  // This starts with a slash.
  std::string query;
};

}  // namespace diskport
