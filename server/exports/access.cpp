#include "server/exports/access.h"

#include <strings.h>

#include <algorithm>

#include "io/base/assert.h"
#include "io/base/error.h"
#include "io/base/parsing.h"

namespace diskport {
namespace {

constexpr uint64_t kIpv4Bits = 32;
constexpr uint64_t kIpv6Bits = 128;

}  // namespace

AddressRange AddressRange::parse(const std::string& text) {
  const size_t slash = text.find('/');
  const std::optional<IpAddress> first = IpAddress::parse(text.substr(0, slash));
  if (!first) fail(EINVAL, "\"{}\" is not an IP address or a range such as 10.0.0.0/24", text);
  const uint64_t width = text.find(':') == std::string::npos ? kIpv4Bits : kIpv6Bits;
  const uint64_t bits =
      slash == std::string::npos ? width : parse_number(text.substr(slash + 1), 0, width);
  return {*first, kIpv6Bits - width + bits};
}

bool AddressRange::contains(const IpAddress& address) const {
  DISKPORT_ASSERT(prefix_bits <= kIpv6Bits);
  if (address.is_v4() != first.is_v4()) return false;
  for (size_t bit = 0; bit < prefix_bits; ++bit) {
    if (((address.bytes[bit / 8] ^ first.bytes[bit / 8]) & (0x80 >> (bit % 8))) != 0) return false;
  }
  return true;
}

bool AccessRule::matches(const Peer& peer) const {
  const auto is_wanted_name = [this](const std::string& name) {
    // strcasecmp() stops at a NUL, so without the sizes "a\0b" would match "a".
    return name.size() == certificate->size() &&
           strcasecmp(name.c_str(), certificate->c_str()) == 0;
  };
  return !(excludes_strangers && peer.is_stranger) &&
         (!address || (peer.ip && address->contains(*peer.ip))) &&
         (!certificate || std::ranges::any_of(peer.certificate_names, is_wanted_name)) &&
         (!psk_user || psk_user == peer.psk_user) && (!unix_user || unix_user == peer.user);
}

bool Access::may_write(const Peer& peer) const {
  return std::ranges::any_of(writers, [&](const AccessRule& rule) { return rule.matches(peer); });
}

bool Access::may_read(const Peer& peer) const {
  return may_write(peer) ||
         std::ranges::any_of(readers, [&](const AccessRule& rule) { return rule.matches(peer); });
}

}  // namespace diskport
