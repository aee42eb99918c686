#include "server/mount/mounting.h"

#include <csignal>
#include "formats/image/locate.h"
#include "io/async/offload.h"
#include "io/base/interruption.h"
#include "io/base/log.h"
#include "server/daemon/daemon.h"

namespace diskport {
namespace {

class MountedServer final : private DaemonDelegate {
 public:
  explicit MountedServer(MountRequest request)
      : request_(std::move(request)), options_(request_.settings.options) {}

  int serve() {
    PassphraseOptions& passphrases = request_.settings.builder.config.open.passphrases;
    for (std::filesystem::path& file : passphrases.files) file = std::filesystem::absolute(file);
    for (std::filesystem::path& file : passphrases.key_files)
      file = std::filesystem::absolute(file);
    const StorageName& first = request_.sources.front();
    point_ = MountPoint::claim(
        request_.directory, options_.is_temporary ? first.shown() : canonical_name_of_file(first),
        options_.is_isolated);
    try {
      mounter_ = options_.is_isolated ? make_isolated_mounter(*point_, options_, passphrases)
                                      : make_kernel_mounter(*point_, options_);
      const int code = Daemon(*this, load_config(), {}).run();
      clean_up();
      return code;
    } catch (...) {
      clean_up();
      throw;
    }
  }

 private:
  void clean_up() {
    mounter_.reset();
    point_->remove();
  }

  // The exports follow in run(), once it is known which sources can be mounted together.
  Config load_config() override { return request_.settings.server; }
  bool may_reload() const override { return false; }
  bool takes_commands() const override { return false; }

  // Returns false if there is no room for the source.
  Task<bool> take(const StorageName& source, Server& server) {
    ExportConfigBuilder builder = request_.settings.builder;
    builder.config.path = source;
    // The overlay takes what the file systems write when they replay their journals.
    builder.config.open.temporary_overlay = true;
    builder.config.exports_volumes = true;
    ExportConfig config = builder.finish();
    config.name = fmt::format("guest-{}", reports_.size());
    const LocationPtr location = locate(source, config.open.paths.remote);
    const ImagePool::OpenRequest request{*location, config.open, config.name};
    const ImagePool::Lease image = co_await server.images().acquire(request);
    require_disks(*image, source.shown());
    Guest guest{.source = source.shown(),
                .name = config.name,
                .directory = options_.is_temporary ? config.name : ""};
    guest.tree = co_await volumes_of(*image);
    bool has_room = guests_.empty();
    if (!has_room) has_room = co_await mounter_->has_room(guests_, guest);
    if (!has_room) co_return false;
    for (const DiskLayout& disk : guest.tree->disks) {
      if (!disk.table_type.empty() && !disk.whole.problem.empty())
        log::warning("{}: {}: {}", source, disk.whole.name, disk.whole.problem);
    }
    reports_.push_back({.source = guest.source, .directory = mounter_->top() / guest.directory});
    guests_.push_back(std::move(guest));
    exports_.push_back(std::move(config));
    leases_.push_back(image);
    co_return true;
  }

  Task<> open_sources(Server& server) {
    for (const StorageName& source : request_.sources) {
      try {
        const bool is_taken = co_await take(source, server);
        if (!is_taken) break;
      } catch (const Error& error) {
        if (!options_.is_temporary || is_interrupted_) throw;
        reports_.push_back({.source = source.shown(), .failure = error.what()});
      }
    }
    const auto snapshot = std::make_shared<ConfigSnapshot>(*server.shared_state().snapshot());
    snapshot->catalog = co_await Catalog::open_all(exports_, server.images(), nullptr);
    server.set_snapshot(snapshot);
  }

  Task<> mount_all(Server& server) {
    co_await open_sources(server);
    // The working directory may be on a file system that someone wants to unmount.
    if (chdir("/") != 0) fail_system(errno, "cannot leave the working directory");
    if (!guests_.empty() && !is_interrupted_) co_await mounter_->mount_all(guests_, server);
    if (is_interrupted_) co_return;
    auto guest = guests_.begin();
    for (MountedGuest& report : reports_) {
      if (report.failure.empty()) report.volumes = std::move(guest++->outcomes);
    }
    request_.report(reports_);
  }

  Task<int> run(Server& server, std::vector<const Listener*> /*listeners*/) override {
    const std::exception_ptr failure = co_await failure_of(mount_all(server));
    leases_.clear();
    if (failure || is_interrupted_ || guests_.empty()) {
      co_await detach();
      if (failure && !is_interrupted_) std::rethrow_exception(failure);
      co_return 1;
    }
    point_->mark_ready();
    if (request_.on_ready) request_.on_ready();
    co_await mounter_->until_unmounted(server);
    // Setting the flag keeps a later signal from starting a detach() that is never awaited.
    if (!std::exchange(is_interrupted_, true)) co_return 0;
    Task<> detaching = std::move(*detaching_);
    co_await detaching;
    co_return 0;
  }

  // The mounts are read-only, so they are removed at once, even if they are in use.
  void interrupt() override {
    if (!point_->is_ready()) cancel_start();
    if (std::exchange(is_interrupted_, true)) return;
    mounter_->interrupt();
    if (point_->is_ready()) detaching_.emplace(detach()).start();
  }

  // One Ctrl-C can bring two signals. A later one means that opening is stuck in a call that cannot
  // be cancelled.
  void cancel_start() {
    const auto now = std::chrono::steady_clock::now();
    if (!is_interrupted_) cancelled_at_ = now;
    if (now - cancelled_at_ > std::chrono::seconds(1) && guests_.empty()) die_of(SIGTERM);
    Scheduler::current().runtime().is_stopping = true;
  }

  Task<> detach() {
    return run_blocking([this] { point_->detach(); });
  }

  MountRequest request_;
  const MountOptions options_;
  std::optional<MountPoint> point_;
  std::unique_ptr<Mounter> mounter_;
  std::vector<MountedGuest> reports_;  // There is one for each source that has been taken.
  // The next three have an element for each of those that has opened.
  std::vector<Guest> guests_;
  std::vector<ExportConfig> exports_;
  std::vector<ImagePool::Lease> leases_;
  std::chrono::steady_clock::time_point cancelled_at_;
  bool is_interrupted_ = false;
  std::optional<Task<>> detaching_;
};

}  // namespace

OptionSpecs MountSettings::specs() {
  constexpr uint64_t kMaxTimeout = 7 * 24 * 3600;
  OptionSpecs all{
      switch_option("isolated", 0, options.is_isolated,
                    "Mount inside a small VM, for a guest that you do not trust "
                    "(default without root or the nbd module)"),
      {"vm-timeout", 0, OptionSpec::kValue, "SECONDS",
       "Give up if that VM takes this long to start, or to mount a volume (default: 600)",
       [this](const std::string& text) {
         options.vm_timeout = std::chrono::seconds(parse_number(text, 1, kMaxTimeout));
       }}};
  std::ranges::move(builder.reading_options(), std::back_inserter(all));
  all.push_back(cache_size_option(server));
  all.push_back(aio_option(server));
  return all;
}

void MountSettings::choose_way() {
  try {
    if (!options.is_isolated) require_kernel_client();
  } catch (const Error& error) {
    if (geteuid() == 0) log::info("{}", error.what());
    options.is_isolated = true;
  }
  if (options.is_isolated) require_isolated_mounter();
}

int serve_mounted(MountRequest request) { return MountedServer(std::move(request)).serve(); }

}  // namespace diskport
