// Just enough of NBD for the two yardsticks, which share no code with the server.
#pragma once

#include <sys/socket.h>
#include <sys/un.h>

#include <cstdint>
#include <stdexcept>
#include <string>
#include <string_view>

namespace diskport::bench {

inline constexpr uint32_t kGo = 7;
inline constexpr uint32_t kAck = 1;
inline constexpr size_t kRequestSize = 28;
inline constexpr size_t kReplySize = 16;
inline constexpr std::string_view kGoodReply{"\x67\x44\x66\x98\0\0\0\0", 8};

inline uint64_t load(const char* at, size_t bytes) {
  uint64_t value = 0;
  for (const char byte : std::string_view(at, bytes))
    value = value << 8 | static_cast<uint8_t>(byte);
  return value;
}

inline std::string be(uint64_t value, size_t bytes) {
  std::string text(bytes, '\0');
  for (; bytes > 0; value >>= 8) text[--bytes] = static_cast<char>(value);
  return text;
}

inline std::string receive(int peer, size_t size) {
  std::string data(size, '\0');
  if (size != 0 && recv(peer, data.data(), size, MSG_WAITALL) != std::ssize(data)) {
    throw std::runtime_error("the peer has left");
  }
  return data;
}

inline void say(int peer, std::string_view data) {
  if (!data.empty() && send(peer, data.data(), data.size(), MSG_NOSIGNAL) != std::ssize(data)) {
    throw std::runtime_error("cannot send");
  }
}

// `join` is connect or bind.
inline int unix_socket(std::string_view path, int (*join)(int, const sockaddr*, socklen_t)) {
  const int fd = socket(AF_UNIX, SOCK_STREAM, 0);
  sockaddr_un address{AF_UNIX, {}};
  path.copy(address.sun_path, sizeof address.sun_path - 1);
  if (join(fd, reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0) {
    throw std::runtime_error("cannot use " + std::string(path));
  }
  return fd;
}

}  // namespace diskport::bench
