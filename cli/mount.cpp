#include "cli/command.h"
#include "cli/mount/mounter.h"
#include "cli/process/background.h"
#include "cli/table.h"
#include "formats/image/locate.h"
#include "io/async/offload.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "server/daemon/daemon.h"

namespace diskport {
namespace {

class MountCommand final : public Command, private DaemonDelegate {
 public:
  std::string name() const override { return "mount"; }
  std::string summary() const override {
    return "Mount every file system of an image or a backup, read-only";
  }

  void declare(Arguments& arguments) override {
    arguments.operand("PATH", path_, Arguments::kRequired, "The image or archive to mount");
    arguments.operand("DIR", directory_, Arguments::kRequired,
                      "An empty or new directory, below which each volume appears");
    arguments.add(switch_option("isolated", 0, is_isolated_,
                                "Mount inside a small VM, for a guest that you do not trust "
                                "(default without root or the nbd module)"));
    arguments.add(builder_.reading_options());
    arguments.add(OptionSpecs{cache_size_option(flags_), aio_option(flags_)});
  }

  int run(const Arguments& arguments) override {
    const std::string source = canonical_name_of_file(path_);
    keeps_stderr_ = arguments.has("verbose");
    for (std::filesystem::path& file : builder_.config.open.passphrases.files)
      file = std::filesystem::absolute(file);
    for (std::filesystem::path& file : builder_.config.open.passphrases.key_files)
      file = std::filesystem::absolute(file);
    choose_way();
    background_.emplace();
    point_ = MountPoint::claim(directory_, source, is_isolated_);
    try {
      mounter_ = is_isolated_ ? make_isolated_mounter(*point_, builder_.config.open.passphrases)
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
  void choose_way() {
    if (is_isolated_) return require_isolated_mounter();
    try {
      require_kernel_client();
    } catch (const Error& error) {
      log::info("{}", error.what());
      is_isolated_ = true;
      require_isolated_mounter();
      log::info("mounting inside a small VM instead");
    }
  }

  void clean_up() {
    mounter_.reset();
    point_->remove();
  }

  // The overlay takes what the file systems write when they replay their journals.
  Config load_config() override {
    ExportConfigBuilder builder = builder_;
    builder.config.path = path_;
    builder.config.open.temporary_overlay = true;
    builder.config.exports_volumes = true;
    Config config = flags_;
    config.exports.push_back(builder.finish());
    return config;
  }

  bool may_reload() const override { return false; }

  Task<> mount_all(Server& server) {
    const ExportConfig config = load_config().exports.front();
    const LocationPtr location = locate(path_, config.open.paths.remote);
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
    print_outcomes(outcomes);
    if (std::ranges::none_of(outcomes, &MountOutcome::is_mounted))
      fail(EINVAL,
           "{}: it has no file system that could be mounted; `diskport attach` gives its raw disk",
           path_);
  }

  void print_outcomes(const std::vector<MountOutcome>& outcomes) const {
    std::vector<TableRow> rows{{"VOLUME", "SIZE", "TYPE", "LABEL", "MOUNTED ON"}};
    for (const MountOutcome& outcome : outcomes) {
      std::string place = "not mounted: " + outcome.note;
      if (outcome.is_mounted) {
        place = std::filesystem::path(directory_) / outcome.name;
        if (!outcome.note.empty()) log::warning("{}: {}", outcome.name, outcome.note);
        if (outcome.content.type == "ntfs")
          log::info("{}: the log of NTFS is not replayed, so the last changes may be missing",
                    outcome.name);
      }
      rows.push_back({outcome.name, human_size(outcome.size), outcome.content.type,
                      outcome.content.label, place});
    }
    print_table(std::move(rows));
    if (std::fflush(stdout) != 0) fail_system(errno, "cannot write the output");
  }

  Task<int> run(Server& server, std::vector<const Listener*> /*listeners*/) override {
    const std::exception_ptr failure = co_await failure_of(mount_all(server));
    if (failure || is_interrupted_) {
      co_await detach();
      if (is_interrupted_) co_return 1;
      std::rethrow_exception(failure);
    }
    point_->mark_ready();
    log::info("when done, run: diskport umount {}", shell_word(directory_));
    background_->ready(keeps_stderr_);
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

  Config flags_;
  ExportConfigBuilder builder_;
  std::string path_;
  std::string directory_;
  bool is_isolated_ = false;
  bool keeps_stderr_ = false;
  std::optional<Background> background_;
  std::optional<MountPoint> point_;
  std::unique_ptr<Mounter> mounter_;
  bool is_interrupted_ = false;
  std::optional<Task<>> detaching_;
};

}  // namespace

std::unique_ptr<Command> make_mount_command() { return std::make_unique<MountCommand>(); }

}  // namespace diskport
