#pragma once

#include <optional>
#include <string>
#include <vector>

#include "server/net/peer.h"

namespace diskport {

// The IP addresses that start with a given prefix.
struct AddressRange {
  // Accepts "10.0.0.0/24", "2001:db8::/32" or a single address. Throws Error for anything else.
  static AddressRange parse(const std::string& text);
  // An IPv6 range contains no IPv4 address, not even if it is ::/0.
  bool contains(const IpAddress& address) const;

  IpAddress first;         // Its bits after the prefix are ignored.
  size_t prefix_bits = 0;  // This counts bits of the IPv6 form, so an IPv4 /24 has 120.
};

// A client matches if it meets every condition that is set, so an empty rule matches everyone.
struct AccessRule {
  bool matches(const Peer& peer) const;

  std::optional<AddressRange> address;
  std::optional<std::string> certificate;  // A name in the client's certificate, ignoring case.
  std::optional<std::string> psk_user;
  std::optional<uid_t> unix_user;
  bool excludes_strangers = false;
};

// Says who may use an export. A client needs to match only one rule, and whoever may write may also
// read. By default everyone but a stranger may write.
struct Access {
  bool may_write(const Peer& peer) const;
  bool may_read(const Peer& peer) const;

  static AccessRule without_strangers() {
    AccessRule rule;
    rule.excludes_strangers = true;
    return rule;
  }

  std::vector<AccessRule> readers;
  std::vector<AccessRule> writers{without_strangers()};
};

}  // namespace diskport
