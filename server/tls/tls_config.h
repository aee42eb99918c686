#pragma once

#include <cstdint>
#include <filesystem>
#include <optional>

namespace diskport {

// With kOn a client may start TLS, and with kRequire it must.
enum class TlsMode : uint8_t { kOff, kOn, kRequire };

struct TlsConfig {
  bool has_credentials() const { return !certificates.empty() || !psk_file.empty(); }
  TlsMode effective_mode() const {
    return mode.value_or(has_credentials() ? TlsMode::kRequire : TlsMode::kOff);
  }

  // Whoever puts an authority's certificate there means clients to be verified. May block.
  bool verifies_peers() const {
    std::error_code ignored;
    return verify_peer.value_or(!certificates.empty() &&
                                exists(symlink_status(certificates / "ca-cert.pem", ignored)));
  }

  std::optional<TlsMode> mode;
  std::filesystem::path certificates;  // a directory
  std::filesystem::path psk_file;
  std::optional<bool> verify_peer;
};

}  // namespace diskport
