#include "cli/command.h"
#include "io/base/log.h"
#include "server/mount/mount_point.h"

namespace diskport {
namespace {

class UmountCommand final : public Command {
 public:
  std::string name() const override { return "umount"; }
  std::string summary() const override {
    return "Undo a mount, and wait until nothing is left of it";
  }

  void declare(Arguments& arguments) override {
    arguments.operand("DIR", directory_, Arguments::kRequired,
                      "The directory that was given to mount");
  }

  int run(const Arguments& /*arguments*/) override {
    const std::optional<MountPoint> point = MountPoint::find(directory_);
    if (!point) {
      fail(EINVAL, "{}: this user has mounted nothing there; see `diskport list`{}", directory_,
           geteuid() != 0 ? ", or use sudo" : "");
    }
    const ServerRecord& record = point->record();
    const bool is_alive = record.is_server_alive();
    if (is_alive && !point->is_ready())
      fail(EBUSY, "{}: it is still being mounted; wait for that, or end it with `kill {}`",
           directory_, record.server());
    if (is_alive && !point->is_mounted()) {
      fail(EBUSY,
           "{}: the mount is not visible there; unmount what covers it, or run this in the "
           "namespace of process {}",
           directory_, record.server());
    }
    // This process may itself have been started in the directory.
    if (chdir("/") != 0) fail_system(errno, "cannot leave the working directory");
    point->unmount();
    for (const Attachment& device : point->devices()) disconnect_device(device);
    // A living server cleans up by itself.
    if (!is_alive || !record.wait_for_server()) point->remove();
    for (const Attachment& device : point->devices()) {
      if (wait_until_free(device)) continue;
      log::warning(
          "{} is disconnected, but is not free until whatever has it open or mounted lets go",
          device.device().native());
    }
    return 0;
  }

 private:
  std::string directory_;
};

}  // namespace

std::unique_ptr<Command> make_umount_command() { return std::make_unique<UmountCommand>(); }

}  // namespace diskport
