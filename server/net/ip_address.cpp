#include "server/net/ip_address.h"

#include <arpa/inet.h>
#include <fmt/core.h>

#include <algorithm>

#include "io/base/bytes.h"
#include "io/base/endian.h"

namespace diskport {
namespace {

// An IPv4-mapped address is ::ffff:a.b.c.d, with the IPv4 address in its last four bytes.
constexpr size_t kV4Start = 12;
constexpr std::array<uint8_t, 16> kV4Prefix{0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff};

}  // namespace

std::optional<IpAddress> IpAddress::of(const sockaddr_storage& address) {
  IpAddress ip{kV4Prefix};
  if (address.ss_family == AF_INET) {
    std::memcpy(&ip.bytes[kV4Start], &reinterpret_cast<const sockaddr_in&>(address).sin_addr,
                sizeof(in_addr));
  } else if (address.ss_family == AF_INET6) {
    std::memcpy(ip.bytes.data(), &reinterpret_cast<const sockaddr_in6&>(address).sin6_addr,
                sizeof(in6_addr));
  } else {
    return std::nullopt;
  }
  return ip;
}

std::optional<IpAddress> IpAddress::parse(const std::string& text) {
  IpAddress ip{kV4Prefix};
  if (inet_pton(AF_INET, text.c_str(), &ip.bytes[kV4Start]) == 1 ||
      inet_pton(AF_INET6, text.c_str(), ip.bytes.data()) == 1) {
    return ip;
  }
  return std::nullopt;
}

bool IpAddress::is_v4() const {
  return std::equal(bytes.begin(), bytes.begin() + kV4Start, kV4Prefix.begin());
}

bool IpAddress::is_loopback() const {
  if (is_v4()) return bytes[kV4Start] == IN_LOOPBACKNET;
  return is_all_zero(ConstBytes(bytes).first(15)) && bytes[15] == 1;
}

bool IpAddress::is_wildcard() const { return bytes == kV4Prefix || is_all_zero(bytes); }

std::string IpAddress::text() const {
  std::array<char, INET6_ADDRSTRLEN> text{};
  inet_ntop(is_v4() ? AF_INET : AF_INET6, &bytes[is_v4() ? kV4Start : 0], text.data(), text.size());
  return text.data();
}

uint16_t port_of(const sockaddr_storage& address) {
  static_assert(offsetof(sockaddr_in, sin_port) == offsetof(sockaddr_in6, sin6_port));
  Be16 port{};
  std::memcpy(&port, reinterpret_cast<const uint8_t*>(&address) + offsetof(sockaddr_in, sin_port),
              sizeof port);
  return port;
}

std::string host_and_port(const std::string& host, uint16_t port) {
  const bool is_v6 = host.find(':') != std::string::npos;
  return fmt::format("{}{}{}:{}", is_v6 ? "[" : "", host, is_v6 ? "]" : "", port);
}

}  // namespace diskport
