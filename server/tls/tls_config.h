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

  std::optional<TlsMode> mode;
  std::filesystem::path certificates;  // a directory
  std::filesystem::path psk_file;
  bool verify_peer = false;
};

}  // namespace diskport
