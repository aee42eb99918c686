#include "server/process/keeper_channel.h"

#include <sys/socket.h>

#include <array>
#include <cstring>

#include "io/base/assert.h"

namespace diskport {
namespace {

// A message as sendmsg() and recvmsg() take it.
struct KeeperPacket {
  static constexpr size_t kMaxDescriptors = 3;

  explicit KeeperPacket(uint64_t value) : number(value) {
    header.msg_iov = &data;
    header.msg_iovlen = 1;
    header.msg_control = control.data();
    header.msg_controllen = control.size();
  }
  KeeperPacket(const KeeperPacket&) = delete;
  KeeperPacket& operator=(const KeeperPacket&) = delete;

  uint64_t number;
  iovec data{&number, sizeof number};
  alignas(cmsghdr) std::array<char, CMSG_SPACE(kMaxDescriptors * sizeof(int))> control{};
  msghdr header{};
};

}  // namespace

bool send_keeper_message(int socket, uint64_t number, std::span<const int> descriptors) {
  DISKPORT_ASSERT(descriptors.size() <= KeeperPacket::kMaxDescriptors);
  KeeperPacket packet(number);
  packet.header.msg_controllen = descriptors.empty() ? 0 : CMSG_SPACE(descriptors.size_bytes());
  if (cmsghdr* rights = CMSG_FIRSTHDR(&packet.header)) {
    rights->cmsg_len = CMSG_LEN(descriptors.size_bytes());
    rights->cmsg_level = SOL_SOCKET;
    rights->cmsg_type = SCM_RIGHTS;
    std::memcpy(CMSG_DATA(rights), descriptors.data(), descriptors.size_bytes());
  }
  return TEMP_FAILURE_RETRY(sendmsg(socket, &packet.header, MSG_NOSIGNAL)) > 0;
}

std::optional<KeeperMessage> receive_keeper_message(int socket) {
  KeeperPacket packet(0);
  ssize_t got = 0;
  // If the other side has died with messages unread, that is reported before those that it sent.
  do {
    got = recvmsg(socket, &packet.header, MSG_CMSG_CLOEXEC);
  } while (got < 0 && (errno == EINTR || errno == ECONNRESET));
  if (got <= 0) return std::nullopt;
  KeeperMessage message{.number = packet.number, .descriptors = {}};
  if (const cmsghdr* rights = CMSG_FIRSTHDR(&packet.header)) {
    std::vector<int> descriptors((rights->cmsg_len - CMSG_LEN(0)) / sizeof(int));
    std::memcpy(descriptors.data(), CMSG_DATA(rights), descriptors.size() * sizeof(int));
    for (const int fd : descriptors) message.descriptors.emplace_back(fd);
  }
  return message;
}

}  // namespace diskport
