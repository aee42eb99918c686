#pragma once

#include "io/async/runtime.h"
#include "server/config/limits.h"
#include "server/exports/export_source.h"
#include "server/net/listener.h"
#include "server/tls/tls_config.h"

namespace diskport {

// A server's configuration, from the command line or from a configuration file.
struct Config {
  // A reload can change these.
  std::vector<ExportConfig> exports;
  TlsConfig tls;
  Limits limits;
  bool logs_clients = false;
  // That of the file. An upgrade passes it on, since the file may have been edited since.
  std::shared_ptr<const Secret> text;

  // Changing these requires a restart.
  struct Fixed {
    std::vector<ListenAddress> listeners;
    std::optional<ListenAddress> metrics;
    Aio aio = Aio::kIoUring;
    uint64_t cache_size = kDefaultCacheSize;

    bool operator==(const Fixed&) const = default;
  } fixed;
};

inline constexpr const char* kConfigBequest = "configuration";

}  // namespace diskport
