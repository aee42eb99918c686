#include <fmt/chrono.h>
#include <nlohmann/json.hpp>
#include "cli/guest_command.h"
#include "cli/report.h"
#include "formats/image/datastores.h"
#include "formats/image/locate.h"
#include "io/base/text.h"
#include "server/files/guest_system.h"

namespace diskport {
namespace {

struct FileKind {
  mode_t bits;
  char letter;
  std::string_view word;
};

constexpr std::array kFileKinds{FileKind{S_IFREG, '-', "file"},
                                FileKind{S_IFDIR, 'd', "directory"},
                                FileKind{S_IFLNK, 'l', "link"},
                                FileKind{S_IFBLK, 'b', "block-device"},
                                FileKind{S_IFCHR, 'c', "character-device"},
                                FileKind{S_IFIFO, 'p', "pipe"},
                                FileKind{S_IFSOCK, 's', "socket"},
                                FileKind{0, '?', "unknown"}};

const FileKind& kind_of(const GuestFile& file) {
  return *std::ranges::find(kFileKinds.begin(), kFileKinds.end() - 1, file.status.st_mode & S_IFMT,
                            &FileKind::bits);
}

// Returns text such as "drwxr-xr-x".
std::string mode_text(const GuestFile& file) {
  const mode_t mode = file.status.st_mode;
  std::string text = "rwxrwxrwx";
  for (size_t index = 0; index < text.size(); ++index) {
    if ((mode & (S_IRUSR >> index)) == 0) text[index] = '-';
  }
  for (const auto& [bit, index, letters] :
       {std::tuple(S_ISUID, 2, "sS"), std::tuple(S_ISGID, 5, "sS"), std::tuple(S_ISVTX, 8, "tT")}) {
    if ((mode & bit) != 0) text[index] = letters[text[index] == '-' ? 1 : 0];
  }
  return kind_of(file).letter + text;
}

std::string utc_text(int64_t seconds) {
  // These are the first and the last second whose years have four digits.
  constexpr int64_t kEarliest = -30'610'224'000;
  constexpr int64_t kLatest = 253'402'300'799;
  return fmt::format("{:%FT%TZ}", fmt::gmtime(std::clamp(seconds, kEarliest, kLatest)));
}

class LsCommand final : public GuestCommand {
 public:
  std::string name() const override { return "ls"; }
  std::string summary() const override {
    return "List a guest's files in an image, a backup, or each backup of a directory";
  }

  void declare(Arguments& arguments) override {
    arguments.operand("SOURCE", source_, Arguments::kRequired,
                      "The image or backup, or a directory or datastore of them");
    arguments.operand("PATH", path_, Arguments::kOptional,
                      "The file or directory, as the guest names it (default: /)");
    arguments.add(json_option(json_));
    declare_common_flags(arguments);
  }

  int run(const Arguments& /*arguments*/) override {
    has_many_ = names_directory(source_);
    if (!has_many_) canonical_name_of_file(source_);
    const MountSettings& settings = prepare_to_mount();
    const std::vector<FoundImage> backups =
        has_many_ ? backups_in(source_, settings) : std::vector<FoundImage>{{source_, ""}};
    if (backups.empty()) fail(ENOENT, "{}: it holds no image or backup", source_);
    std::vector<StorageName> sources;
    for (const FoundImage& backup : backups) {
      sources.push_back(backup.path);
      name_width_ = std::max(name_width_, printable(without_manifest(backup.name)).size());
    }
    auto next = backups.begin();
    visit_mounted(sources, settings,
                  [&](const MountedGuest& guest) { list_backup(*next++, guest); });
    if (has_many_ && !is_in_any_ && exit_code() == 0)
      report_failure(fmt::format("{}: no backup has {}", source_, path_));
    if (json_) print_json({{"files", files_}, {"sources", sources_}});
    return exit_code();
  }

 private:
  void list_backup(const FoundImage& backup, const MountedGuest& guest) {
    current_ = without_manifest(guest.source);
    line_start_ =
        has_many_ ? fmt::format("{:{}}  ", printable(without_manifest(backup.name)), name_width_)
                  : "";
    std::string failure = guest.failure;
    bool is_found = false;
    try {
      if (failure.empty()) is_found = list_path(GuestSystem(guest, volume(), path_.with_secrets()));
    } catch (const Error& error) {
      failure = fmt::format("{}: {}", current_, error.what());
    }
    if (!failure.empty()) report_failure(failure);
    is_in_any_ |= is_found;
    if (has_many_ && !is_found && !json_)
      fmt::print("{}({})\n", line_start_, failure.empty() ? "not there" : "cannot be read");
    sources_.push_back({{"source", current_},
                        {"time", backup.time ? Json(utc_text(*backup.time)) : Json()},
                        {"found", failure.empty() ? Json(is_found) : Json()},
                        {"error", text_or_null(failure)}});
  }

  // Returns false if one of many backups does not have the path.
  bool list_path(const GuestSystem& system) {
    const GuestTree& tree = system.tree();
    const std::string path = system.path_for(path_.with_secrets());
    GuestFile file;
    try {
      file = tree.find(path, GuestTree::LastLink::kKeep);
      if (file.is_link()) file = tree.find(path);
    } catch (const NoSuchFile&) {
      if (!file.is_link() && has_many_) return false;
      if (!file.is_link()) throw;
    }
    if (file.is_directory())
      list_directory(tree, file);
    else
      show(file, file.path);
    return true;
  }

  void list_directory(const GuestTree& tree, const GuestFile& directory) {
    const std::vector<std::string> names = tree.names_in(directory);
    if (names.empty() && has_many_ && !json_) fmt::print("{}(empty)\n", line_start_);
    for (const std::string& name : names) {
      try {
        show(tree.entry_of(directory, name), name);
      } catch (const Error& error) {
        const std::string message = fmt::format("{}: {}", current_, error.what());
        // Nothing is wrong with the source if an entry is merely out of reach.
        if (error.code() == ENODEV || error.code() == ENOTSUP)
          log::warning("{}", message);
        else
          report_failure(message);
      }
    }
  }

  void show(const GuestFile& file, const std::string& name) {
    const struct stat& status = file.status;
    const std::string target = file.is_link() ? GuestTree::target_of(file) : "";
    if (!json_) {
      return fmt::print("{}{} {:5} {:5} {:12} {} {}{}{}\n", line_start_, mode_text(file),
                        status.st_uid, status.st_gid, status.st_size, utc_text(status.st_mtime),
                        printable(name), target.empty() ? "" : " -> ", printable(target));
    }
    files_.push_back({{"source", current_},
                      {"path", file.path},
                      {"type", kind_of(file).word},
                      {"size", status.st_size},
                      {"modified", utc_text(status.st_mtime)},
                      {"mode", fmt::format("{:04o}", status.st_mode & ALLPERMS)},
                      {"uid", status.st_uid},
                      {"gid", status.st_gid},
                      {"target", text_or_null(target)},
                      {"volume", file.volume->name}});
  }

  StorageName source_;
  StorageName path_ = "/";
  bool json_ = false;
  bool has_many_ = false;
  bool is_in_any_ = false;
  size_t name_width_ = 0;
  // These two are for the backup that is being listed.
  std::string current_;
  std::string line_start_;
  Json files_ = Json::array();
  Json sources_ = Json::array();
};

}  // namespace

std::unique_ptr<Command> make_ls_command() { return std::make_unique<LsCommand>(); }

}  // namespace diskport
