#pragma once

#include <chrono>
#include <string>
#include <vector>

namespace diskport {

// How remote storage is reached.
struct RemoteOptions {
  // A request fails once the remote has not answered it for this long.
  std::chrono::seconds timeout{30};
  // Returns the limit for one attempt, which leaves time for more.
  std::chrono::milliseconds attempt_timeout() const {
    return std::chrono::milliseconds(timeout) / 3;
  }

  std::string ca_file;  // More certificate authorities for HTTPS.
  // An image may name the URLs that start with one of these.
  std::vector<std::string> allowed_urls;

  bool operator==(const RemoteOptions&) const = default;
};

// Who has named a remote file. An image is untrusted: its URL must not lead to a local file, or be
// redirected out of the allowed prefixes.
enum class NamedBy : uint8_t { kUser, kImage };

}  // namespace diskport
