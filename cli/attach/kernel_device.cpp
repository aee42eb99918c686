#include "cli/attach/kernel_device.h"

#include <fcntl.h>
#include <linux/nbd-netlink.h>
#include <netlink/genl/ctrl.h>
#include <netlink/genl/genl.h>

#include "cli/attach/sysfs.h"
#include "cli/process/child.h"
#include "io/base/c_handle.h"
#include "io/base/error.h"
#include "server/nbd/protocol.h"

namespace diskport {
namespace {

// When a request times out, the kernel drops the connection. A slow disk must not cause that.
constexpr uint64_t kRequestTimeoutSeconds = 24 * 3600;

using Message = CHandle<nl_msg, nlmsg_free>;

class Netlink {
 public:
  Netlink() : socket_(allocated(nl_socket_alloc())) {
    if (genl_connect(socket_.get()) == 0)
      family_ = genl_ctrl_resolve(socket_.get(), NBD_GENL_FAMILY_NAME);
  }

  bool has_nbd() const { return family_ >= 0; }

  Message begin(uint8_t command) const {
    Message message(allocated(nlmsg_alloc()));
    genlmsg_put(message.get(), NL_AUTO_PORT, NL_AUTO_SEQ, family_, 0, 0, command, NBD_GENL_VERSION);
    return message;
  }

  // Returns the device index in the kernel's reply, or 0 if the reply has none.
  unsigned send(Message message, std::string_view purpose) {
    unsigned index = 0;
    nl_socket_modify_cb(socket_.get(), NL_CB_VALID, NL_CB_CUSTOM, take_index, &index);
    if (const int result = nl_send_sync(socket_.get(), message.release()); result < 0) {
      fail(result == -NLE_PERM ? EPERM : EIO, "the kernel refused to {}: {}; see dmesg", purpose,
           nl_geterror(result));
    }
    return index;
  }

 private:
  static int take_index(nl_msg* reply, void* index) {
    if (const nlattr* found = nlmsg_find_attr(nlmsg_hdr(reply), GENL_HDRLEN, NBD_ATTR_INDEX)) {
      *static_cast<unsigned*>(index) = nla_get_u32(found);
    }
    return NL_OK;
  }

  CHandle<nl_sock, nl_socket_free> socket_;
  int family_ = -1;
};

void exchange(int socket, ConstBytes message, Bytes answer) {
  if (write(socket, message.data(), message.size()) != std::ssize(message) ||
      recv(socket, answer.data(), answer.size(), MSG_WAITALL) != std::ssize(answer)) {
    fail(EIO, "the export could not be opened");
  }
}

}  // namespace

void NegotiatedSockets::add(UniqueFd socket, const std::string& export_name) {
  struct Answer {
    nbd::Greeting greeting;
    Be64 size{};
    Be16 flags{};
  } answer;
  ByteVector message;
  append(message, bytes_of(Be32(nbd::kFixedNewstyle | nbd::kNoZeroes)));
  append(message,
         bytes_of(nbd::OptionHeader{.option = static_cast<uint32_t>(nbd::Option::kExportName),
                                    .length = static_cast<uint32_t>(export_name.size())}));
  append(message, as_bytes(export_name));
  exchange(socket.get(), message, writable_bytes_of(answer));
  size = answer.size;
  flags = answer.flags;
  sockets.push_back(std::move(socket));
}

void require_kernel_client() {
  if (geteuid() != 0) fail(EPERM, "the kernel's NBD devices require root");
  if (Netlink().has_nbd()) return;
  Child("modprobe -q nbd 2>/dev/null", {"PATH=/usr/sbin:/sbin:/usr/bin:/bin"}).wait();
  if (!Netlink().has_nbd())
    fail(ENODEV, "this kernel has no nbd module, or it cannot be loaded from here");
}

Attachment connect_device(const NegotiatedSockets& negotiated) {
  Netlink netlink;
  Message message = netlink.begin(NBD_CMD_CONNECT);
  nla_put_u64(message.get(), NBD_ATTR_SIZE_BYTES, align_down(negotiated.size, kSectorSize));
  // Partition tables count in sectors of 512 bytes, and the kernel's default is 1024.
  nla_put_u64(message.get(), NBD_ATTR_BLOCK_SIZE_BYTES, kSectorSize);
  nla_put_u64(message.get(), NBD_ATTR_SERVER_FLAGS, negotiated.flags);
  nla_put_u64(message.get(), NBD_ATTR_TIMEOUT, kRequestTimeoutSeconds);
  nlattr* list = nla_nest_start(message.get(), NBD_ATTR_SOCKETS);
  for (const UniqueFd& socket : negotiated.sockets) {
    nlattr* item = nla_nest_start(message.get(), NBD_SOCK_ITEM);
    nla_put_u32(message.get(), NBD_SOCK_FD, static_cast<uint32_t>(socket.get()));
    nla_nest_end(message.get(), item);
  }
  nla_nest_end(message.get(), list);
  return Attachment::of(netlink.send(std::move(message), "connect an NBD device"));
}

void disconnect_device(const Attachment& attachment) {
  Netlink netlink;
  Message message = netlink.begin(NBD_CMD_DISCONNECT);
  nla_put_u32(message.get(), NBD_ATTR_INDEX, attachment.index);
  if (attachment.is_current()) netlink.send(std::move(message), "disconnect the device");
}

Attachment Attachment::of(unsigned index) {
  Attachment attachment{.index = index, .process = {}};
  attachment.process = block_attribute(attachment.device(), "pid");
  return attachment;
}

std::filesystem::path Attachment::device() const { return fmt::format("/dev/nbd{}", index); }

bool Attachment::is_read_only() const { return block_attribute(device(), "ro") == "1"; }

void refresh_partitions(const std::string& device) {
  const UniqueFd opened(open(device.c_str(), O_RDONLY | O_CLOEXEC));
}

}  // namespace diskport
