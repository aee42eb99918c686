#include <thread>

#include "cli/attach/detaching.h"
#include "cli/attach/hints.h"
#include "cli/attach/record.h"
#include "cli/attach/sysfs.h"
#include "cli/attach/watchdog.h"
#include "cli/command.h"
#include "cli/process/background.h"
#include "cli/process/keeper.h"
#include "formats/image/datastores.h"
#include "formats/image/locate.h"
#include "formats/volumes/partition_table.h"
#include "io/base/log.h"
#include "io/base/text.h"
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
    arguments.operand("DEVICE", device_, Arguments::kOptional,
                      "The /dev/nbdN to use (default: a free one)");
    const Choices<uint64_t> sector_sizes{{"512", kSectorSize}, {"4096", kLargeSectorSize}};
    arguments.add(OptionSpecs{
        text_option("connect", 'c', "DEVICE", device_flag_, "The same as giving DEVICE"),
        choice_option("sector-size", 0, sector_sizes, sector_size_,
                      "The device's sector size (default: that of the partition table)")});
    arguments.add(text_option("export-name", 'x', "PART", part_,
                              "The part of an archive to attach (default: its main disk)"));
    arguments.add(builder_.disk_options());
    arguments.add(OptionSpecs{cache_size_option(flags_), aio_option(flags_)});
  }

  int run(const Arguments& arguments) override {
    choose_device();
    // Remote storage must not be contacted before the fork.
    if (!names_remote(path_)) descend_to_snapshot(*locate(path_), path_, part_);
    source_ = canonical_name_of_file(path_);
    try {
      require_kernel_client();
    } catch (const Error& error) {
      log::error("cannot attach {}: {}", path_, error.what());
      std::vector<std::string> words = arguments.given_as_words();
      std::erase_if(words, [](const auto& word) {
        return word.starts_with("--export-name") || word.starts_with("--connect") ||
               word.starts_with("--sector-size");
      });
      words.push_back(without_credentials(path_));
      hint_at_other_ways(words, part_);
      return 1;
    }
    if (index_) require_free_device(*index_);
    builder_.choose_within(part_);
    if (builder_.config.volume.is_made()) part_.clear();
    keeps_stderr_ = arguments.has("verbose");
    // The parent process reads the partition table, because a server that waits for its own device
    // cannot be killed. Both forks come before the daemon starts any threads, and the watchdog is
    // second so that it is the server's child.
    background_.emplace(present_device);
    make_sockets();
    watchdog_.emplace(kernel_sockets_);
    become_io_flusher();
    KeeperProcess keeper({.user = std::nullopt, .logs_to_syslog = !keeps_stderr_});
    const int code =
        Daemon(*this, load_config(), {.sockets = {}, .user = std::nullopt, .keeper = &keeper})
            .run();
    if (record_ && code == 0) record_->remove();
    return code;
  }

 private:
  // The note is the device's path, and then the hints.
  static int present_device(const std::string& note) {
    const std::string device = note.substr(0, note.find('\n'));
    refresh_partitions(device);
    try {
      std::ranges::for_each(partition_paths(device), provide_node);
    } catch (const Error& error) {
      log::warning("{}", error.what());
    }
    fmt::print(stderr, "{}", note.substr(device.size() + 1));
    fmt::print("{}\n", device);
    return 0;
  }

  void choose_device() {
    if (!device_.empty() && !device_flag_.empty())
      fail(EINVAL, "the device is given twice; leave out -c");
    const std::string& device = device_.empty() ? device_flag_ : device_;
    if (device.empty()) return;
    index_ = device_index_of(device);
    if (!index_)
      fail(EINVAL,
           "{}: not an NBD device; give one such as /dev/nbd0 after the image, or leave it out",
           device);
  }

  void make_sockets() {
    constexpr size_t kMinSockets = 2;
    constexpr size_t kMaxSockets = 4;
    for (size_t count = std::clamp<size_t>(core_count(), kMinSockets, kMaxSockets); count > 0;
         --count) {
      SocketPair pair = SocketPair::make();
      server_sockets_.push_back(std::move(pair.server));
      kernel_sockets_.push_back(std::move(pair.kernel));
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

  Task<DiskRange> open_part(const Catalog& catalog) const {
    const std::optional<Export> part = co_await catalog.open(part_, nullptr);
    if (part) co_return DiskRange{part->disk, part->options.offset, part->size};
    const std::vector<ExportInfo> parts = co_await catalog.list(nullptr);
    std::vector<std::string> names(parts.size());
    std::ranges::transform(parts, names.begin(), &ExportInfo::name);
    fail_for_missing_part(path_, part_, names);
  }

  // The device is of use even if its tables make no sense.
  static Task<VolumeTree> volumes_in(const DiskRange& disk) {
    const std::vector<NamedDisk> disks{{"", disk}};
    try {
      co_return co_await find_volumes(disks);
    } catch (const Error& error) {
      log::warning("{}", error.what());
    }
    co_return VolumeTree();
  }

  uint64_t choose_sector_size(const VolumeTree& volumes, uint64_t size) const {
    const uint64_t found =
        volumes.disks.empty() ? kSectorSize : volumes.disks.front().whole.sector_size;
    const uint64_t chosen = sector_size_.value_or(found);
    if (found != kSectorSize)
      log::info("{}: its partition table counts in sectors of {} bytes", path_, found);
    if (size < chosen) fail(EINVAL, "{}: it has less than one sector", join_names(path_, part_));
    if (!is_aligned(size, chosen)) {
      log::warning("{}: the device leaves out its last {} bytes, which are not a whole sector",
                   path_, size % chosen);
    }
    return chosen;
  }

  Task<int> run(Server& server, std::vector<const Listener*> /*listeners*/) override {
    const std::shared_ptr<Catalog> catalog = server.shared_state().snapshot()->catalog;
    const DiskRange disk = co_await open_part(*catalog);
    const VolumeTree volumes = co_await volumes_in(disk);
    NegotiatedSockets negotiated;
    negotiated.sector_size = choose_sector_size(volumes, disk.size);
    for (size_t index = 0; index < server_sockets_.size(); ++index) {
      server.adopt(std::move(server_sockets_[index]));
      co_await run_blocking([&] { negotiated.add(std::move(kernel_sockets_[index]), part_); });
    }
    is_read_only_ = (negotiated.flags & nbd::kReadOnly) != 0;
    // The kernel records the calling thread's ID in /sys/block/nbdN/pid, where `detach` looks for
    // the process ID. So this must run on the main thread, whose ID is that of the process.
    attachment_ = connect_device(negotiated, index_);
    watchdog_->watch(*attachment_);
    create_record();
    negotiated.sockets.clear();
    const std::string device = attachment_->device();
    std::string hints = hints_for(volumes, device, !is_read_only_, without_credentials(path_));
    if (builder_.config.open.temporary_overlay && !is_read_only_)
      hints.insert(0, "# Writes go to a temporary overlay, and are discarded at the detach.\n");
    background_->ready(keeps_stderr_, device + "\n" + hints);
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
      const VolumeChoice& volume = builder_.config.volume;
      const std::string part = volume.partition != 0
                                   ? join_names(volume.part, fmt::format("p{}", volume.partition))
                                   : volume.name + part_;
      record_ = record_attachment(
          *attachment_,
          {.source = source_, .part = part, .stores_writes = !is_read_only_ && !is_temporary});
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
  std::string source_;  // The canonical name of path_.
  std::string device_;
  std::string device_flag_;
  std::optional<unsigned> index_;  // Of the device that either of those names.
  std::optional<uint64_t> sector_size_;
  std::optional<Background> background_;
  std::vector<UniqueFd> server_sockets_;
  std::vector<UniqueFd> kernel_sockets_;
  std::optional<Watchdog> watchdog_;
  bool is_read_only_ = false;
  bool keeps_stderr_ = false;
  std::optional<Attachment> attachment_;
  std::optional<ServerRecord> record_;
  bool is_attached_ = false;
  bool is_interrupted_ = false;
};

}  // namespace

std::unique_ptr<Command> make_attach_command() { return std::make_unique<AttachCommand>(); }

}  // namespace diskport
