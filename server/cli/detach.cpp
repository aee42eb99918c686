#include <fcntl.h>
#include <poll.h>
#include <sys/syscall.h>

#include <fstream>

#include "server/attach/kernel_device.h"
#include "server/cli/command.h"

namespace diskport {
namespace {

std::string first_word_of(const std::filesystem::path& path) {
  std::string word;
  std::ifstream(path) >> word;
  return word;
}

class DetachCommand final : public Command {
 public:
  std::string name() const override { return "detach"; }
  std::string summary() const override {
    return "Undo attach; returns once the image is flushed and closed";
  }

  void declare(Arguments& arguments) override {
    arguments.operand("DEVICE", device_, Arguments::kRequired, "/dev/nbdN");
  }

  int run(const Arguments& /*arguments*/) override {
    std::error_code ignored;
    const std::string node = std::filesystem::weakly_canonical(device_, ignored).filename();
    if (!node.starts_with("nbd") || node.size() == 3 ||
        node.find_first_not_of("0123456789", 3) != std::string::npos) {
      fail(EINVAL, "{}: not an NBD device; give the /dev/nbdN that attach printed", device_);
    }
    const auto index = static_cast<unsigned>(parse_number(node.substr(3), 0, INT32_MAX));
    const std::string server = first_word_of("/sys/block/" + node + "/pid");
    if (server.empty()) fail(ENXIO, "{}: nothing is attached there", device_);
    if (geteuid() != 0) fail(EPERM, "{}: detaching it takes root; use sudo", device_);

    UniqueFd process;
    if (first_word_of("/proc/" + server + "/comm") == first_word_of("/proc/self/comm")) {
      process = UniqueFd(
          static_cast<int>(syscall(SYS_pidfd_open, parse_number(server, 1, INT32_MAX), 0)));
    }
    {
      // Holding it exclusively also keeps it from being mounted meanwhile.
      const UniqueFd claim(open(device_path(index).c_str(), O_RDONLY | O_EXCL | O_CLOEXEC));
      if (!claim && errno == EBUSY) {
        fail(EBUSY,
             "{}: it is in use; unmount its file systems and deactivate its volume groups first",
             device_);
      }
      flush_and_disconnect_device(index);
    }
    pollfd exit{.fd = process.get(), .events = POLLIN, .revents = 0};
    if (process) TEMP_FAILURE_RETRY(poll(&exit, 1, -1));
    refresh_partitions(device_path(index));
    return 0;
  }

 private:
  std::string device_;
};

}  // namespace

std::unique_ptr<Command> make_detach_command() { return std::make_unique<DetachCommand>(); }

}  // namespace diskport
