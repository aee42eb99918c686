#include "cli/guest_command.h"
#include "formats/image/locate.h"
#include "server/files/file_copier.h"
#include "server/files/guest_system.h"

namespace diskport {
namespace {

class CpCommand final : public GuestCommand {
 public:
  std::string name() const override { return "cp"; }
  std::string summary() const override {
    return "Copy a guest's files out of an image or a backup";
  }

  void declare(Arguments& arguments) override {
    arguments.operand("SOURCE", source_, Arguments::kRequired, "The image or backup");
    arguments.operands("PATH", paths_,
                       "The files and directories, as the guest names them, and last the TARGET: a "
                       "directory, a new name, or - for standard output");
    arguments.add(switch_option("force", 0, overwrites_, "Replace files that exist"));
    declare_common_flags(arguments);
  }

  int run(const Arguments& /*arguments*/) override {
    if (paths_.size() < 2)
      fail(EINVAL,
           "give a PATH in the guest and a TARGET, as in `diskport cp SOURCE /etc/fstab .`");
    if (names_remote(paths_.back()))
      fail(EINVAL, "{}: TARGET must be local; give a directory", paths_.back());
    target_ = paths_.back().with_secrets();
    paths_.pop_back();
    canonical_name_of_file(source_);
    examine_target();
    visit_mounted({&source_, 1}, prepare_to_mount(), std::bind_front(&CpCommand::copy_from, this));
    return exit_code();
  }

 private:
  // Mounting may take long, so a mistake in the target is looked for first.
  void examine_target() {
    namespace fs = std::filesystem;
    if (target_.empty()) fail(EINVAL, "TARGET is empty; give . for the working directory");
    if (target_ == "-") return;
    std::error_code ignored;
    const fs::file_status status = fs::status(target_, ignored);
    is_target_directory_ = fs::is_directory(status) || paths_.size() > 1 || !target_.has_filename();
    if (fs::is_directory(status)) return;
    if (!target_.has_filename()) target_ = target_.parent_path();
    if (fs::exists(target_, ignored)) {
      if (is_target_directory_ || !fs::is_regular_file(status))
        fail(ENOTDIR, "{}: it is not a directory; give one, or - for standard output",
             target_.native());
      if (!overwrites_)
        fail(EEXIST, "{}: it exists; {} to replace it", target_.native(), Remedy::kOverwrite);
    }
    if (!fs::is_directory(target_.parent_path() / ".", ignored))
      fail(ENOENT, "{}: there is no such directory; create it first",
           target_.parent_path().native());
  }

  void copy_from(const MountedGuest& guest) {
    if (!guest.failure.empty()) return report_failure(guest.failure);
    try {
      const GuestSystem system(guest, volume(), paths_.front().with_secrets());
      std::optional<FileCopier> copier;
      for (const StorageName& path : paths_) {
        try {
          copy_path(system.tree(), system.path_for(path.with_secrets()), copier);
        } catch (const Error& error) {
          report_failure(error.what());
        }
      }
    } catch (const Error& error) {
      report_failure(fmt::format("{}: {}", source_, error.what()));
    }
  }

  // The copier is made only once there is something to copy, since that may create the target.
  void copy_path(const GuestTree& tree, const std::string& path,
                 std::optional<FileCopier>& copier) {
    const GuestFile file = tree.find(path);
    if (target_ == "-") return stream_guest_file(file, STDOUT_FILENO, "standard output");
    if (!copier) {
      if (is_target_directory_ && mkdir(target_.c_str(), ACCESSPERMS) != 0 && errno != EEXIST)
        fail_system(errno, "{}: cannot create this directory", target_.native());
      copier.emplace(tree, is_target_directory_ ? target_ : target_.parent_path(), overwrites_,
                     [this](const Error& error) { report_failure(error.what()); });
    }
    if (!is_target_directory_) return copier->copy(file, target_.filename());
    if (file.path == "/" || path.ends_with("/.")) return copier->copy_entries(file);
    // The copy of a link's target gets the name of the link.
    const GuestFile named =
        tree.find(path.substr(0, path.find_last_not_of('/') + 1), GuestTree::LastLink::kKeep);
    copier->copy(file, std::filesystem::path(named.path).filename());
  }

  StorageName source_;
  std::vector<StorageName> paths_;
  std::filesystem::path target_;
  bool is_target_directory_ = false;
  bool overwrites_ = false;
};

}  // namespace

std::unique_ptr<Command> make_cp_command() { return std::make_unique<CpCommand>(); }

}  // namespace diskport
