
#include <poll.h>
#include <sys/syscall.h>

#include <thread>

#include "cli/command.h"
#include "formats/image/locate.h"
#include "server/attach/detaching.h"
#include "server/attach/record.h"
#include "server/attach/sysfs.h"
#include "server/program/program.h"

namespace diskport {
namespace {

constexpr std::chrono::milliseconds kPause{200};

constexpr int kMaxPausesForHolders = 5;

// The name of an image that has been moved since is a link.
bool is_same_image(const std::string& recorded, const std::string& given) {
  try {
    return recorded == given || canonical_name_of_file(recorded) == canonical_name_of_file(given);
  } catch (const Error&) {
    return false;
  }
}

class DetachCommand final : public Command {
 public:
  std::string name() const override { return "detach"; }
  std::string summary() const override {
    return "Detach a device, and wait until its image is flushed and closed";
  }

  void declare(Arguments& arguments) override {
    arguments.operand("DEVICE", device_, Arguments::kRequired,
                      "The /dev/nbdN that attach printed, or the path of the image");
  }

  int run(const Arguments& /*arguments*/) override {
    const Attachment attachment = find_attachment();
    device_ = attachment.device();
    const std::optional<ServerRecord> record = find_record(attachment);
    if (attachment.process.empty() && !record)
      fail(ENXIO, "{}: nothing is attached there", device_);
    if (geteuid() != 0) fail(EPERM, "{}: detaching it requires root; use sudo", device_);
    const bool has_died = record && !record->is_server_alive();
    // An attachment that is not current has left only its record, and the device may be another's.
    if (attachment.is_current())
      has_died ? detach_from_dead_server(attachment) : detach_and_wait(attachment);
    refresh_partitions(attachment.device());
    if (!record || record->wait_for_server()) return 0;
    record->remove();
    if (!AttachedImage::in(*record).stores_writes) return 0;
    fail(EIO,
         "{}: it is detached, but its server {}, so writes that were not flushed may be lost; run "
         "`diskport check` on the image",
         device_, has_died ? "had died" : "could not close the image (see the system log)");
  }

 private:
  Attachment find_attachment() const {
    if (const std::optional<unsigned> index = device_index_of(device_.with_secrets()))
      return Attachment::of(*index);
    // The image may have been deleted since.
    std::error_code ignored;
    const std::string source =
        names_remote(device_)
            ? canonical_name_of_file(device_)
            : std::filesystem::weakly_canonical(
                  std::filesystem::absolute(device_.with_secrets(), ignored), ignored)
                  .native();
    std::vector<Attachment> found;
    std::string devices;
    for (const RecordedAttachment& each : recorded_attachments()) {
      if (!each.record && geteuid() != 0)
        fail(EPERM, "{}: detaching it requires root; use sudo", device_);
      if (!each.record || source.empty() ||
          !is_same_image(AttachedImage::in(*each.record).source, source))
        continue;
      if (!each.attachment.is_current()) return each.attachment;
      found.push_back(each.attachment);
      devices += (devices.empty() ? "" : ", ") + each.attachment.device().native();
    }
    if (found.empty())
      fail(EINVAL, "{}: not an NBD device, and not an attached image; see `diskport list`",
           device_);
    if (found.size() > 1)
      fail(EINVAL, "{}: it is attached more than once; give one of {}", device_, devices);
    return found.front();
  }

  // This disconnects without flushing. Opening the device could hang, waiting for I/O that only the
  // disconnect will end.
  void detach_from_dead_server(const Attachment& attachment) const {
    disconnect_device(attachment);
    if (wait_until_free(attachment)) return;
    std::vector<Holder> holders = find_holders(attachment.device(), Openers::kAll);
    if (holders.empty()) holders.push_back(unknown_holder());
    fail(EBUSY, "{}: its server has died, and {}, then detach it again", device_,
         explain_holders(holders));
  }

  void detach_and_wait(const Attachment& attachment) const {
    // Get hold of the server before detaching. Afterwards it may exit, and its ID may be reused.
    UniqueFd server;
    if (name_of_process(attachment.process) == name_of_process("self")) {
      server = UniqueFd(static_cast<int>(
          syscall(SYS_pidfd_open, parse_number(attachment.process, 1, INT32_MAX), 0)));
    }
    // A holder may be about to exit, such as the process of a FUSE file system after its unmount.
    std::vector<Holder> holders = detach_unless_held(attachment);
    for (int tries = 0;
         !holders.empty() && holders.front().mount_point.empty() && tries < kMaxPausesForHolders;
         ++tries) {
      std::this_thread::sleep_for(kPause);
      holders = detach_unless_held(attachment);
    }
    if (!holders.empty()) fail(EBUSY, "{}: {}", device_, explain_holders(holders));
    pollfd exit{.fd = server.get(), .events = POLLIN, .revents = 0};
    if (server) TEMP_FAILURE_RETRY(poll(&exit, 1, -1));
  }

  StorageName device_;
};

}  // namespace

std::unique_ptr<Command> make_detach_command() { return std::make_unique<DetachCommand>(); }

}  // namespace diskport
