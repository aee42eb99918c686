#include "server/mount/mounting.h"

#include "formats/image/locate.h"
#include "io/async/offload.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "server/daemon/daemon.h"
#include "server/process/background.h"

namespace diskport {
namespace {

class MountedServer final : private DaemonDelegate {
 public:
  explicit MountedServer(MountRequest request)
      : request_(std::move(request)), path_(request_.builder.config.path.shown()) {}

  int serve() {
    for (std::filesystem::path& file : request_.builder.config.open.passphrases.files)
      file = std::filesystem::absolute(file);
    for (std::filesystem::path& file : request_.builder.config.open.passphrases.key_files)
      file = std::filesystem::absolute(file);
    background_.emplace();
    point_ = MountPoint::claim(request_.directory, request_.source, request_.is_isolated);
    try {
      mounter_ = request_.is_isolated
                     ? make_isolated_mounter(*point_, request_.builder.config.open.passphrases)
                     : make_kernel_mounter(*point_);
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

  // The overlay takes what the file systems write when they replay their journals.
  Config load_config() override {
    ExportConfigBuilder builder = request_.builder;
    builder.config.open.temporary_overlay = true;
    builder.config.exports_volumes = true;
    Config config = request_.settings;
    config.exports.push_back(builder.finish());
    return config;
  }

  bool may_reload() const override { return false; }
  bool takes_commands() const override { return false; }

  Task<> mount_all(Server& server) {
    const ExportConfig config = load_config().exports.front();
    const LocationPtr location = locate(config.path, config.open.paths.remote);
    const ImagePool::OpenRequest request{*location, config.open, config.name};
    const ImagePool::Lease image = co_await server.images().acquire(request);
    require_disks(*image, path_);
    // The working directory may be on a file system that someone wants to unmount.
    if (chdir("/") != 0) fail_system(errno, "cannot leave the working directory");
    const VolumeTree* tree = co_await volumes_of(*image);
    for (const DiskLayout& disk : tree->disks) {
      if (!disk.table_type.empty() && !disk.whole.problem.empty())
        log::warning("{}: {}: {}", path_, disk.whole.name, disk.whole.problem);
    }
    const std::vector<MountOutcome> outcomes = co_await mounter_->mount_all(*tree, server);
    if (is_interrupted_) co_return;
    request_.report(outcomes);
  }

  Task<int> run(Server& server, std::vector<const Listener*> /*listeners*/) override {
    const std::exception_ptr failure = co_await failure_of(mount_all(server));
    if (failure || is_interrupted_) {
      co_await detach();
      if (is_interrupted_) co_return 1;
      std::rethrow_exception(failure);
    }
    point_->mark_ready();
    log::info("when done, run: diskport umount {}", shell_word(request_.directory));
    background_->ready(request_.keeps_stderr);
    co_await mounter_->until_unmounted(server);
    // Setting the flag keeps a later signal from starting a detach() that is never awaited.
    if (!std::exchange(is_interrupted_, true)) co_return 0;
    Task<> detaching = std::move(*detaching_);
    co_await detaching;
    co_return 0;
  }

  // The mounts are read-only, so they are removed at once, even if they are in use.
  void interrupt() override {
    if (std::exchange(is_interrupted_, true)) return;
    mounter_->interrupt();
    if (point_->is_ready()) detaching_.emplace(detach()).start();
  }

  Task<> detach() {
    return run_blocking([this] { point_->detach(); });
  }

  MountRequest request_;
  const std::string path_;
  std::optional<Background> background_;
  std::optional<MountPoint> point_;
  std::unique_ptr<Mounter> mounter_;
  bool is_interrupted_ = false;
  std::optional<Task<>> detaching_;
};

}  // namespace

int serve_mounted(MountRequest request) { return MountedServer(std::move(request)).serve(); }

}  // namespace diskport
