#include "server/attach/attaching.h"

#include <thread>

#include <sstream>
#include "formats/volumes/partition_table.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "server/attach/detaching.h"
#include "server/attach/record.h"
#include "server/attach/sysfs.h"
#include "server/attach/watchdog.h"
#include "server/daemon/daemon.h"
#include "server/nbd/protocol.h"
#include "server/process/background.h"
#include "server/process/keeper.h"
#include "server/program/succession.h"

namespace diskport {
namespace {

class AttachedServer final : private DaemonDelegate {
 public:
  explicit AttachedServer(AttachRequest request)
      : request_(std::move(request)), path_(request_.builder.config.path.shown()) {}

  int serve() {
    // The parent process reads the partition table, because a server that waits for its own device
    // cannot be killed. Both forks come before the daemon starts any threads, and the watchdog is
    // second so that it is the server's child.
    if (!is_inheriting()) {
      background_.emplace([this](const std::string& note) { return present_device(note); });
      make_sockets();
      watchdog_.emplace(kernel_sockets_);
    } else if (kind_of_start() != StartKind::kRehearsal && !request_.keeps_stderr) {
      log::switch_to_syslog();
    }
    become_io_flusher();
    KeeperProcess keeper({.user = std::nullopt, .logs_to_syslog = !request_.keeps_stderr});
    const int code =
        Daemon(*this, load_config(), {.sockets = {}, .user = std::nullopt, .keeper = &keeper})
            .run();
    if (record_ && code == 0) record_->remove();
    return code;
  }

 private:
  // The note is the device's path on a line, and then the text about it.
  int present_device(const std::string& note) const {
    const std::string device = note.substr(0, note.find('\n'));
    refresh_partitions(device);
    try {
      std::ranges::for_each(partition_paths(device), provide_node);
    } catch (const Error& error) {
      log::warning("{}", error.what());
    }
    request_.announce(device, note.substr(device.size() + 1));
    return 0;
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
    ExportConfigBuilder builder = request_.builder;
    builder.config.exported.pad_to_sector = true;
    Config config = request_.settings;
    config.exports.push_back(builder.finish());
    return config;
  }

  // A reload drops the clients of a file that has been replaced. Here that would take the device
  // away from under a mounted file system.
  bool may_reload() const override { return false; }

  Task<DiskRange> open_part(const Catalog& catalog) const {
    const std::optional<Export> part = co_await catalog.open(request_.part, nullptr);
    if (part) co_return DiskRange{part->disk, part->options.offset, part->size};
    const std::vector<ExportInfo> parts = co_await catalog.list(nullptr);
    std::vector<std::string> names(parts.size());
    std::ranges::transform(parts, names.begin(), &ExportInfo::name);
    fail_for_missing_part(path_, request_.part, names);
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
    const uint64_t chosen = request_.sector_size.value_or(found);
    if (found != kSectorSize)
      log::info("{}: its partition table counts in sectors of {} bytes", path_, found);
    if (size < chosen)
      fail(EINVAL, "{}: it has less than one sector", join_names(path_, request_.part));
    if (!is_aligned(size, chosen)) {
      log::warning("{}: the device leaves out its last {} bytes, which are not a whole sector",
                   path_, size % chosen);
    }
    return chosen;
  }

  void bequeath(Estate& estate) override {
    if (!is_attached_ || is_interrupted_)
      fail(EBUSY, "its device is being attached or detached; try again");
    estate.emplace(
        "device", Heirloom{.text = fmt::format("{} {} {} {:d}", attachment_->index,
                                               attachment_->process, sector_size_, is_read_only_)});
    if (record_) estate.emplace("record", record_->heirloom());
  }

  // The watchdog has stayed this process's child.
  void on_listening() override {
    const std::optional<Heirloom> device = inherited("device");
    if (!device) return;
    attachment_.emplace();
    std::istringstream(device->text) >> attachment_->index >> attachment_->process >>
        sector_size_ >> is_read_only_;
    if (std::optional<Heirloom> record = inherited("record"))
      record_ = ServerRecord::from(std::move(*record));
  }

  Task<int> run(Server& server, std::vector<const Listener*> /*listeners*/) override {
    if (!attachment_) co_await connect(server);
    is_attached_ = true;
    // interrupt() cannot act on a signal that arrives before the device is attached.
    if (is_interrupted_) Scheduler::current().spawn(detach());
    co_await server.until_no_connections();
    is_attached_ = false;
    co_return 0;
  }

  Task<> connect(Server& server) {
    const std::shared_ptr<Catalog> catalog = server.shared_state().snapshot()->catalog;
    const DiskRange disk = co_await open_part(*catalog);
    const VolumeTree volumes = co_await volumes_in(disk);
    NegotiatedSockets negotiated;
    negotiated.sector_size = sector_size_ = choose_sector_size(volumes, disk.size);
    for (size_t index = 0; index < server_sockets_.size(); ++index) {
      server.adopt(std::move(server_sockets_[index]));
      co_await run_blocking(
          [&] { negotiated.add(std::move(kernel_sockets_[index]), request_.part); });
    }
    is_read_only_ = (negotiated.flags & nbd::kReadOnly) != 0;
    // The kernel records the calling thread's ID in /sys/block/nbdN/pid, where `detach` looks for
    // the process ID. So this must run on the main thread, whose ID is that of the process.
    attachment_ = connect_device(negotiated, request_.index);
    watchdog_->watch(*attachment_);
    create_record();
    negotiated.sockets.clear();
    const std::string device = attachment_->device();
    const std::string text = request_.describe(volumes, device, !is_read_only_);
    background_->ready(request_.keeps_stderr, device + "\n" + text);
  }

  // The connections come first, since the kernel uses the new size at once.
  Task<> on_resized(Server& server) override {
    const std::shared_ptr<Catalog> catalog = server.shared_state().snapshot()->catalog;
    const DiskRange disk = co_await open_part(*catalog);
    if (!is_attached_)
      fail(EAGAIN, "it has grown, but its device is not attached now; run this again with +0");
    co_await server.visit_connections(
        [&](Connection& connection) { connection.grow_to(disk.size); });
    co_await run_blocking(
        [&] { resize_device(*attachment_, align_down(disk.size, sector_size_)); });
  }

  void create_record() {
    try {
      const bool is_temporary = request_.builder.config.open.temporary_overlay;
      const VolumeChoice& volume = request_.builder.config.volume;
      const std::string part = volume.partition != 0
                                   ? join_names(volume.part, fmt::format("p{}", volume.partition))
                                   : volume.name + request_.part;
      record_ = record_attachment(*attachment_, {.source = request_.source,
                                                 .part = part,
                                                 .stores_writes = !is_read_only_ && !is_temporary});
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

  const AttachRequest request_;
  const std::string path_;
  std::optional<Background> background_;
  std::vector<UniqueFd> server_sockets_;
  std::vector<UniqueFd> kernel_sockets_;
  std::optional<Watchdog> watchdog_;
  uint64_t sector_size_ = kSectorSize;
  bool is_read_only_ = false;
  std::optional<Attachment> attachment_;
  std::optional<ServerRecord> record_;
  bool is_attached_ = false;
  bool is_interrupted_ = false;
};

}  // namespace

int serve_attached(AttachRequest request) { return AttachedServer(std::move(request)).serve(); }

}  // namespace diskport
