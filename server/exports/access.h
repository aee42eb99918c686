#pragma once

#include "server/net/peer.h"

namespace diskport {

struct AddressRange {
  // "10.0.0.0/24", "2001:db8::/32" or one address. Throws Error.
  static AddressRange parse(const std::string& text);
  bool contains(const IpAddress& address) const;

  IpAddress first;
  size_t prefix_bits = 0;  // of the 128
};

// A client matches if it meets every condition that is set.
struct AccessRule {
  bool matches(const Peer& peer) const;

  std::optional<AddressRange> address;
  std::optional<std::string> certificate;
  std::optional<std::string> psk_user;
  std::optional<uid_t> unix_user;
};

// Who may use an export. Whoever may write may read.
struct Access {
  bool may_write(const Peer& peer) const;
  bool may_read(const Peer& peer) const;

  std::vector<AccessRule> readers;
  std::vector<AccessRule> writers{AccessRule()};
};

}  // namespace diskport
