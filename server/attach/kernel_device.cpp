#include "server/attach/kernel_device.h"

#include <fcntl.h>
#include <linux/capability.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>

#include <array>
#include <sstream>
#include <thread>

#include "io/base/error.h"
#include "io/base/log.h"
#include "io/base/proc_table.h"
#include "server/attach/client_interface.h"
#include "server/attach/sysfs.h"
#include "server/nbd/protocol.h"
#include "server/program/program.h"

namespace diskport {
namespace {

std::unique_ptr<ClientInterface> client_interface() {
  std::unique_ptr<ClientInterface> netlink = make_netlink_interface();
  return netlink ? std::move(netlink) : make_ioctl_interface();
}

void exchange(int socket, ConstBytes message, Bytes answer) {
  if (write(socket, message.data(), message.size()) != std::ssize(message) ||
      recv(socket, answer.data(), answer.size(), MSG_WAITALL) != std::ssize(answer)) {
    fail(EIO, "the export could not be opened");
  }
}

bool is_in_user_namespace() {
  const auto map = rows_of("/proc/self/uid_map");
  return !map.empty() && (map.front().empty() || map.front().back() != "4294967295");
}

bool has_sys_admin() {
  __user_cap_header_struct header{.version = _LINUX_CAPABILITY_VERSION_3, .pid = 0};
  std::array<__user_cap_data_struct, _LINUX_CAPABILITY_U32S_3> sets{};
  return syscall(SYS_capget, &header, sets.data()) == 0 &&
         (sets[CAP_TO_INDEX(CAP_SYS_ADMIN)].effective & CAP_TO_MASK(CAP_SYS_ADMIN)) != 0;
}

bool has_nbd_module() { return make_netlink_interface() || !nbd_device_indexes().empty(); }

}  // namespace

SocketPair SocketPair::make() {
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0)
    fail_system(errno, "cannot make a socket");
  return {.server = UniqueFd(ends[0]), .kernel = UniqueFd(ends[1])};
}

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
  if (is_in_user_namespace()) {
    fail(EPERM,
         "the kernel's NBD devices require the host's root, and this is a user namespace; use a "
         "privileged container, or the host");
  }
  if (!has_sys_admin()) {
    fail(EPERM,
         "the kernel's NBD devices require CAP_SYS_ADMIN; start the container with --cap-add "
         "SYS_ADMIN");
  }
  if (!has_nbd_module()) failure_of_program({"modprobe", "nbd"});
  if (!has_nbd_module()) {
    fail(ENODEV,
         "this kernel has no nbd module, or it cannot be loaded from here; in a container, run "
         "`modprobe nbd` on the host");
  }
  if (access("/sys/block", F_OK) != 0)
    fail(ENOENT, "the kernel's NBD devices are found through /sys; mount it");
}

void become_io_flusher() {
  if (prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) != 0)
    log::warning("cannot guard against a deadlock when memory is short: {}", errno_text(errno));
}

void require_free_device(unsigned index) {
  const Attachment current = Attachment::of(index);
  if (current.process.empty()) return;
  fail(EBUSY, "{}: process {} has attached something there; choose another device, or leave it out",
       current.device().native(), current.process);
}

Attachment connect_device(const NegotiatedSockets& negotiated, std::optional<unsigned> index) {
  if (index) require_free_device(*index);
  const std::unique_ptr<ClientInterface> kernel = client_interface();
  const Attachment attachment = kernel->connect(negotiated, index);
  try {
    provide_node(attachment.device());
  } catch (const Error&) {
    kernel->disconnect(attachment);
    throw;
  }
  return attachment;
}

void resize_device(const Attachment& attachment, uint64_t size) {
  if (attachment.is_current()) client_interface()->resize(attachment, size);
}

void disconnect_device(const Attachment& attachment) {
  const std::unique_ptr<ClientInterface> kernel = client_interface();
  try {
    if (attachment.is_current()) kernel->disconnect(attachment);
  } catch (const Error&) {
    // Someone else may have disconnected it at the same time.
    if (attachment.is_current()) throw;
  }
}

void disconnect_on_close(const Attachment& attachment, const std::string& backend) {
  client_interface()->disconnect_on_close(attachment, backend);
}

bool wait_until_free(const Attachment& attachment) {
  constexpr int kMaxPauses = 100;
  for (int pauses = 0; attachment.is_current() && pauses < kMaxPauses; ++pauses)
    std::this_thread::sleep_for(std::chrono::milliseconds(20));
  return !attachment.is_current();
}

Attachment Attachment::of(unsigned index) {
  Attachment attachment{.index = index, .process = {}};
  attachment.process = block_attribute(attachment.device(), "pid");
  return attachment;
}

std::filesystem::path Attachment::device() const { return fmt::format("/dev/nbd{}", index); }

bool Attachment::is_read_only() const { return block_attribute(device(), "ro") == "1"; }

void provide_node(const std::filesystem::path& device) {
  unsigned major_number = 0;
  unsigned minor_number = 0;
  char colon = 0;
  if (!(std::istringstream(block_attribute(device, "dev")) >> major_number >> colon >>
        minor_number))
    fail(ENXIO, "{}: the kernel has no such device; choose another, or leave it out",
         device.native());
  const dev_t number = makedev(major_number, minor_number);
  struct stat status{};
  const bool exists = stat(device.c_str(), &status) == 0;
  if (!exists || !S_ISBLK(status.st_mode) || status.st_rdev != number) {
    // The number of a partition may change from one attachment to the next.
    if (exists && S_ISBLK(status.st_mode)) unlink(device.c_str());
    if (mknod(device.c_str(), S_IFBLK | 0600, number) != 0) {
      fail(errno,
           "{}: cannot create its node ({}); start the container with the host's /dev, as by -v "
           "/dev:/dev",
           device.native(), errno_text(errno));
    }
  }
  if (access(device.c_str(), R_OK) != 0) {
    fail(errno,
         "{}: this container may not use it; start it with --device-cgroup-rule 'b {}:* rwm'",
         device.native(), major_number);
  }
}

void refresh_partitions(const std::string& device) {
  const UniqueFd opened(open(device.c_str(), O_RDONLY | O_CLOEXEC));
}

}  // namespace diskport
