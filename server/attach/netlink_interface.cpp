#include <linux/nbd-netlink.h>
#include <linux/nbd.h>
#include <netlink/genl/ctrl.h>
#include <netlink/genl/genl.h>

#include "io/base/c_handle.h"
#include "io/base/error.h"
#include "server/attach/client_interface.h"

namespace diskport {
namespace {

class NetlinkInterface final : public ClientInterface {
 public:
  NetlinkInterface() : socket_(allocated(nl_socket_alloc())) {
    if (genl_connect(socket_.get()) == 0)
      family_ = genl_ctrl_resolve(socket_.get(), NBD_GENL_FAMILY_NAME);
  }

  bool has_nbd() const { return family_ >= 0; }

  Attachment connect(const NegotiatedSockets& negotiated, std::optional<unsigned> index) override {
    Message message = begin(NBD_CMD_CONNECT, index);
    nla_put_u64(message.get(), NBD_ATTR_SIZE_BYTES,
                align_down(negotiated.size, negotiated.sector_size));
    nla_put_u64(message.get(), NBD_ATTR_BLOCK_SIZE_BYTES, negotiated.sector_size);
    nla_put_u64(message.get(), NBD_ATTR_SERVER_FLAGS, negotiated.flags);
    nla_put_u64(message.get(), NBD_ATTR_TIMEOUT, NegotiatedSockets::kTimeoutSeconds);
    if (!negotiated.backend.empty())
      nla_put_string(message.get(), NBD_ATTR_BACKEND_IDENTIFIER, negotiated.backend.c_str());
    nlattr* list = nla_nest_start(message.get(), NBD_ATTR_SOCKETS);
    for (const UniqueFd& socket : negotiated.sockets) {
      nlattr* item = nla_nest_start(message.get(), NBD_SOCK_ITEM);
      nla_put_u32(message.get(), NBD_SOCK_FD, static_cast<uint32_t>(socket.get()));
      nla_nest_end(message.get(), item);
    }
    nla_nest_end(message.get(), list);
    return Attachment::of(send(std::move(message), "connect an NBD device"));
  }

  void resize(const Attachment& attachment, uint64_t size) override {
    Message message = begin(NBD_CMD_RECONFIGURE, attachment.index);
    nla_put_u64(message.get(), NBD_ATTR_SIZE_BYTES, size);
    send(std::move(message), "resize the device");
  }

  void disconnect(const Attachment& attachment) override {
    send(begin(NBD_CMD_DISCONNECT, attachment.index), "disconnect the device");
  }

  void disconnect_on_close(const Attachment& attachment, const std::string& backend) override {
    Message message = begin(NBD_CMD_RECONFIGURE, attachment.index);
    if (!backend.empty())
      nla_put_string(message.get(), NBD_ATTR_BACKEND_IDENTIFIER, backend.c_str());
    nla_put_u64(message.get(), NBD_ATTR_CLIENT_FLAGS, NBD_CFLAG_DISCONNECT_ON_CLOSE);
    send(std::move(message), "reconfigure the device");
  }

 private:
  using Message = CHandle<nl_msg, nlmsg_free>;

  Message begin(uint8_t command, std::optional<unsigned> index) const {
    Message message(allocated(nlmsg_alloc()));
    genlmsg_put(message.get(), NL_AUTO_PORT, NL_AUTO_SEQ, family_, 0, 0, command, NBD_GENL_VERSION);
    if (index) nla_put_u32(message.get(), NBD_ATTR_INDEX, *index);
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

  static int take_index(nl_msg* reply, void* index) {
    if (const nlattr* found = nlmsg_find_attr(nlmsg_hdr(reply), GENL_HDRLEN, NBD_ATTR_INDEX)) {
      *static_cast<unsigned*>(index) = nla_get_u32(found);
    }
    return NL_OK;
  }

  CHandle<nl_sock, nl_socket_free> socket_;
  int family_ = -1;
};

}  // namespace

std::unique_ptr<ClientInterface> make_netlink_interface() {
  auto netlink = std::make_unique<NetlinkInterface>();
  if (!netlink->has_nbd()) return nullptr;
  return netlink;
}

}  // namespace diskport
