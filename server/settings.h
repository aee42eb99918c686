#pragma once

#include "server/exports/share.h"
#include "server/net/listener.h"
#include "server/service.h"

namespace diskport {

// All that a server is told, from flags or from a file.
struct Settings {
  std::vector<ListenAddress> listeners;
  std::vector<ShareSettings> shares;
  Limits limits;
  Aio aio = Aio::kIoUring;
  uint64_t cache_size = kDefaultCacheSize;
};

}  // namespace diskport
