#include <fcntl.h>
#include <linux/nbd.h>
#include <sys/ioctl.h>
#include <sys/wait.h>

#include <algorithm>
#include <csignal>
#include <thread>

#include "io/base/error.h"
#include "server/attach/client_interface.h"
#include "server/attach/sysfs.h"

namespace diskport {
namespace {

// It is opened for reading only, which the ioctls accept, so that it does not count as a holder.
UniqueFd open_for_control(const std::filesystem::path& device) {
  provide_node(device);
  UniqueFd fd(open(device.c_str(), O_RDONLY | O_CLOEXEC));
  if (!fd) fail_system(errno, "{}: cannot open it", device.native());
  return fd;
}

// NBD_DO_IT returns only when the device is disconnected, and any signal would disconnect it. So it
// gets a process of its own, which has no other descriptor and blocks all signals.
pid_t start_device(const UniqueFd& device) {
  sigset_t all;
  sigset_t before;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, &before);
  const pid_t child = fork();
  if (child == 0) {
    setsid();
    dup2(device.get(), STDIN_FILENO);
    closefrom(STDIN_FILENO + 1);
    ioctl(STDIN_FILENO, NBD_DO_IT);
    ioctl(STDIN_FILENO, NBD_CLEAR_SOCK);
    _exit(0);
  }
  const int error = errno;
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
  if (child < 0) fail_system(error, "cannot start a process for the device");
  return child;
}

// Returns nothing if another program has got the device first.
std::optional<Attachment> try_connect(const NegotiatedSockets& negotiated, unsigned index) {
  const Attachment before = Attachment::of(index);
  if (!before.process.empty()) return std::nullopt;
  const UniqueFd device = open_for_control(before.device());
  const auto require = [&](int result) {
    if (result != 0)
      fail_system(errno, "{}: the kernel refused to connect it", before.device().native());
  };
  for (const UniqueFd& socket : negotiated.sockets) {
    const int result = ioctl(device.get(), NBD_SET_SOCK, socket.get());
    if (result != 0 && errno == EBUSY) return std::nullopt;
    require(result);
  }
  require(ioctl(device.get(), NBD_SET_BLKSIZE, negotiated.sector_size));
  require(ioctl(device.get(), NBD_SET_SIZE, align_down(negotiated.size, negotiated.sector_size)));
  require(ioctl(device.get(), NBD_SET_FLAGS, uint64_t{negotiated.flags}));
  require(ioctl(device.get(), NBD_SET_TIMEOUT, NegotiatedSockets::kTimeoutSeconds));
  const pid_t waiter = start_device(device);
  // The kernel gives the device its size last.
  while (Attachment::of(index).process.empty() || block_attribute(before.device(), "size") == "0") {
    if (waitpid(waiter, nullptr, WNOHANG) != 0)
      fail(EIO, "{}: the kernel refused to start it; see dmesg", before.device().native());
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
  return Attachment::of(index);
}

class IoctlInterface final : public ClientInterface {
 public:
  Attachment connect(const NegotiatedSockets& negotiated, std::optional<unsigned> index) override {
    // A container may have been given the nodes of only some devices, so those are tried first.
    std::vector<unsigned> candidates = index ? std::vector{*index} : nbd_device_indexes();
    std::ranges::stable_partition(candidates, [](unsigned each) {
      return access(Attachment::of(each).device().c_str(), R_OK) == 0;
    });
    for (const unsigned candidate : candidates) {
      if (const std::optional<Attachment> attachment = try_connect(negotiated, candidate))
        return *attachment;
    }
    fail(EBUSY,
         "no NBD device is free, and this network namespace cannot add one; use the host's "
         "network, or load nbd with a larger nbds_max");
  }

  void resize(const Attachment& attachment, uint64_t size) override {
    if (ioctl(open_for_control(attachment.device()).get(), NBD_SET_SIZE, size) != 0)
      fail_system(errno, "{}: the kernel refused to resize it", attachment.device().native());
  }

  void disconnect(const Attachment& attachment) override {
    if (ioctl(open_for_control(attachment.device()).get(), NBD_DISCONNECT) != 0)
      fail_system(errno, "{}: the kernel refused to disconnect it", attachment.device().native());
  }

  // This interface has no such setting.
  void disconnect_on_close(const Attachment& /*attachment*/,
                           const std::string& /*backend*/) override {}
};

}  // namespace

std::unique_ptr<ClientInterface> make_ioctl_interface() {
  return std::make_unique<IoctlInterface>();
}

}  // namespace diskport
