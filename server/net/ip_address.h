#pragma once

#include <sys/socket.h>

#include <array>
#include <cstdint>
#include <optional>
#include <string>

namespace diskport {

// IPv4 addresses are held in their IPv6-mapped form, so both families compare alike.
struct IpAddress {
  // Returns nothing unless the address is IPv4 or IPv6.
  static std::optional<IpAddress> of(const sockaddr_storage& address);
  static std::optional<IpAddress> parse(const std::string& text);

  bool is_v4() const;
  bool is_loopback() const;
  bool is_wildcard() const;
  std::string text() const;

  std::array<uint8_t, 16> bytes{};
};

uint16_t port_of(const sockaddr_storage& address);

// Returns text such as "127.0.0.1:80" or "[::1]:80".
std::string host_and_port(const std::string& host, uint16_t port);

}  // namespace diskport
