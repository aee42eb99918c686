#include <sys/prctl.h>
#include <sys/socket.h>

#include <thread>

#include "cli/attach/detaching.h"
#include "cli/attach/hints.h"
#include "cli/attach/record.h"
#include "cli/attach/sysfs.h"
#include "cli/attach/watchdog.h"
#include "cli/command.h"
#include "cli/process/background.h"
#include "formats/image/locate.h"
#include "io/base/log.h"
#include "server/daemon/daemon.h"
#include "server/nbd/protocol.h"

namespace diskport {
namespace {

class AttachCommand final : public Command, private DaemonDelegate {
 public:
  std::string name() const override { return "attach"; }
  std::string summary() const override {
    return "Attach an image or a backup's disk as /dev/nbdN, and print the device's path";
  }

  void declare(Arguments& arguments) override {
    arguments.operand("PATH", path_, Arguments::kRequired, "The image or archive to attach");
    arguments.add(text_option("export-name", 'x', "PART", part_,
                              "The part of an archive to attach (default: its main disk)"));
    arguments.add(builder_.disk_options());
    arguments.add(OptionSpecs{cache_size_option(flags_), aio_option(flags_)});
  }

  int run(const Arguments& arguments) override {
    if (locate(path_)->is_directory())
      fail(EISDIR, "{}: it is a directory; give a file in it", path_);
    try {
      require_kernel_client();
    } catch (const Error& error) {
      log::error("cannot attach {}: {}", path_, error.what());
      std::vector<std::string> words = arguments.given_as_words();
      std::erase_if(words, [](const auto& word) { return word.starts_with("--export-name"); });
      words.push_back(path_);
      hint_at_nbdfuse(words, part_);
      return 1;
    }
    builder_.choose_within(part_);
    if (builder_.config.volume.is_made()) part_.clear();
    keeps_stderr_ = arguments.has("verbose");
    // The parent process reads the partition table, because a server that waits for its own device
    // cannot be killed. Both forks come before the daemon starts any threads, and the watchdog is
    // second so that it is the server's child.
    background_.emplace(present_device);
    make_sockets();
    watchdog_.emplace(kernel_sockets_);
    // Without this, the process could wait for memory that only its own writes can free.
    if (prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) != 0) {
      log::warning("cannot guard against a deadlock when memory is short: {}", errno_text(errno));
    }
    const int code = Daemon(*this, load_config(), {}).run();
    if (record_ && code == 0) record_->remove();
    return code;
  }

 private:
  static int present_device(const std::string& device) {
    hint_at_partitions(device, block_attribute(device, "ro") == "0");
    fmt::print("{}\n", device);
    return 0;
  }

  void make_sockets() {
    constexpr size_t kMinSockets = 2;
    constexpr size_t kMaxSockets = 4;
    for (size_t count = std::clamp<size_t>(core_count(), kMinSockets, kMaxSockets); count > 0;
         --count) {
      std::array<int, 2> ends{};
      if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0)
        fail_system(errno, "cannot make a socket");
      server_sockets_.emplace_back(ends[0]);
      kernel_sockets_.emplace_back(ends[1]);
    }
  }

  Config load_config() override {
    ExportConfigBuilder builder = builder_;
    builder.config.path = path_;
    builder.config.exported.pad_to_sector = true;
    Config config = flags_;
    config.exports.push_back(builder.finish());
    return config;
  }

  // A reload drops the clients of a file that has been replaced. Here that would take the device
  // away from under a mounted file system.
  bool may_reload() const override { return false; }

  Task<> require_part(const Catalog& catalog) const {
    const std::optional<ExportInfo> part = co_await catalog.describe(part_, nullptr);
    if (part && part->size < kSectorSize)
      fail(EINVAL, "{}: it has less than one sector", join_names(path_, part_));
    if (part && !is_aligned(part->size, kSectorSize)) {
      log::warning("{}: the device leaves out its last {} bytes, which are not a whole sector",
                   path_, part->size % kSectorSize);
    }
    if (part) co_return;
    const std::vector<ExportInfo> parts = co_await catalog.list(nullptr);
    std::vector<std::string> names(parts.size());
    std::ranges::transform(parts, names.begin(), &ExportInfo::name);
    fail_for_missing_part(path_, part_, names);
  }

  Task<int> run(Server& server, std::vector<const Listener*> /*listeners*/) override {
    const std::shared_ptr<Catalog> catalog = server.shared_state().snapshot()->catalog;
    co_await require_part(*catalog);
    NegotiatedSockets negotiated;
    for (size_t index = 0; index < server_sockets_.size(); ++index) {
      server.adopt(std::move(server_sockets_[index]));
      co_await run_blocking([&] { negotiated.add(std::move(kernel_sockets_[index]), part_); });
    }
    is_read_only_ = (negotiated.flags & nbd::kReadOnly) != 0;
    // The kernel records the calling thread's ID in /sys/block/nbdN/pid, where `detach` looks for
    // the process ID. So this must run on the main thread, whose ID is that of the process.
    attachment_ = connect_device(negotiated);
    watchdog_->watch(*attachment_);
    create_record();
    negotiated.sockets.clear();
    background_->ready(keeps_stderr_, attachment_->device());
    is_attached_ = true;
    // interrupt() cannot act on a signal that arrives before the device is attached.
    if (is_interrupted_) Scheduler::current().spawn(detach());
    co_await server.until_no_connections();
    is_attached_ = false;
    co_return 0;
  }

  void create_record() {
    try {
      const bool is_temporary = builder_.config.open.temporary_overlay;
      record_ = AttachmentRecord::create(*attachment_, !is_read_only_ && !is_temporary);
    } catch (const Error& error) {
      log::warning("{}; `diskport detach` will not know if this server has died", error.what());
    }
  }

  void interrupt() override {
    if (!std::exchange(is_interrupted_, true) && is_attached_) Scheduler::current().spawn(detach());
  }

  Task<> detach() {
    try {
      if (is_read_only_) {
        co_await run_blocking([this] { disconnect_device(*attachment_); });
      } else {
        co_await detach_once_released();
      }
    } catch (const Error& error) {
      log::error("{}", error.what());
    }
  }

  // Waits until nothing holds the device, and then detaches it. When the system shuts down, the
  // signal arrives before the unmount, whose writes still need this server.
  Task<> detach_once_released() {
    for (bool is_first = true; is_attached_; is_first = false) {
      const std::vector<Holder> holders =
          co_await run_blocking([this] { return detach_unless_held(*attachment_); });
      if (holders.empty()) co_return;
      if (is_first) {
        log::warning("{} stays attached until it is released: {}", attachment_->device().native(),
                     explain_holders(holders));
        co_await run_blocking([&] { flush_through(*attachment_, holders); });
      }
      co_await run_blocking([] { std::this_thread::sleep_for(std::chrono::milliseconds(500)); });
    }
  }

  Config flags_;
  ExportConfigBuilder builder_;
  std::string path_;
  std::string part_;
  std::optional<Background> background_;
  std::vector<UniqueFd> server_sockets_;
  std::vector<UniqueFd> kernel_sockets_;
  std::optional<Watchdog> watchdog_;
  bool is_read_only_ = false;
  bool keeps_stderr_ = false;
  std::optional<Attachment> attachment_;
  std::optional<AttachmentRecord> record_;
  bool is_attached_ = false;
  bool is_interrupted_ = false;
};

}  // namespace

std::unique_ptr<Command> make_attach_command() { return std::make_unique<AttachCommand>(); }

}  // namespace diskport
