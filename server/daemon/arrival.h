#pragma once

#include <chrono>
#include "io/base/heritage.h"
#include "server/exports/catalog.h"
#include "server/nbd/session.h"

namespace diskport {

// Where a client has come from.
enum class Origin : uint8_t {
  kListener,
  kPrivateListener,  // See Listener::is_private().
  kOwn,              // The server has made the socket, for the kernel.
};

// A client that is to be served. It is new, or has been parked between two requests.
struct Arrival {
  // Fails unless the catalog has the client's export.
  static Task<Arrival> from(Heirloom heirloom, const Catalog& catalog);
  Heirloom heirloom() const;

  UniqueFd socket;
  Origin origin = Origin::kListener;
  // The rest is set if it has been parked.
  std::optional<nbd::Session> session{};
  std::string unread{};  // What has been received of its next requests.
  uint64_t id = 0;
  std::chrono::sys_seconds since{};
  bool is_stranger = false;
};

}  // namespace diskport
