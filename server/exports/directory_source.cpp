#include <unistd.h>

#include <algorithm>
#include <set>

#include "io/base/log.h"
#include "server/exports/export_source.h"

namespace diskport {
namespace {

namespace fs = std::filesystem;

// A directory on a mount that hangs takes at most this many of the threads that all directories
// source.
constexpr size_t kMaxLookUps = 8;

// A raw disk has no signature, so there the name decides.
bool is_named_like_a_disk(const ProbedFile& probed) {
  const std::string suffix = probed.inner_suffix();
  return suffix == ".raw" || suffix == ".img" || suffix == ".iso";
}

void require_listable(const fs::path& directory) {
  if (eaccess(directory.c_str(), R_OK | X_OK) == 0) return;
  fail_system(errno, "{}: give user {} the right to list this directory", directory.native(),
              geteuid());
}

class DirectorySource final : public ExportSource {
 public:
  DirectorySource(ExportConfig config, fs::path root, ImagePool& pool)
      : ExportSource(std::move(config), pool), root_(std::move(root)) {}

  Task<std::vector<ExportInfo>> list() override {
    return look_up([this] { return list_files(); });
  }

  Task<std::optional<ExportInfo>> describe(std::string name) override {
    const Preview preview = co_await look_up([&] { return preview_of(name); });
    if (preview.needs_opening) co_return co_await ExportSource::describe(name);
    co_return preview.info;
  }

  Task<std::optional<Export>> open(std::string name) override {
    const Located found = co_await look_up([&] { return locate(name); });
    if (!found.file) co_return std::nullopt;
    const ImagePool::Lease image = co_await images().acquire(request_for(*found.file));
    co_return export_of(image, found.part);
  }

  bool may_have_entry(const std::string& name) const override {
    std::error_code ignored;
    return fs::exists(fs::symlink_status(root_ / name, ignored));
  }
  bool contains(const fs::path& file) const override { return is_below(file, root_); }

 private:
  struct Found {
    ProbedFile probed;
    std::string part;
  };

  // What opening a file will do, as far as headers and locks tell.
  enum class Prospect : uint8_t { kOpens, kUncertain, kFails };

  // These two go back to a loop, so they hold no open file: closing one may block.
  struct Located {
    ImagePool::Location file;  // null if there is no such export
    std::string part;
  };
  struct Preview {
    std::optional<ExportInfo> info;
    bool needs_opening = false;  // the headers do not tell
  };

  template <typename MakeTask>
  std::invoke_result_t<MakeTask> look_up(MakeTask make_task) {
    const auto turn = co_await look_ups_.lock();
    co_return co_await images().look_up(make_task);
  }

  // The rest may block.

  Task<Located> locate(std::string name) const {
    const std::optional<Found> found = co_await find(name);
    Located located;
    if (found) located = {images().keep(*found->probed.location), found->part};
    co_return located;
  }

  Task<Preview> preview_of(std::string name) const {
    const std::optional<Found> found = co_await find(name);
    Preview preview;
    if (!found) co_return preview;
    const Prospect prospect = co_await prospect_of(found->probed);
    // NBD_OPT_INFO must answer as NBD_OPT_GO would, so any doubt is settled by opening the file.
    preview.needs_opening = prospect != Prospect::kOpens || !found->probed.knows_all_sizes() ||
                            config().open.selection != OpenSelection();
    preview.info = info_from_headers(found->probed, found->part);
    co_return preview;
  }

  Task<Prospect> prospect_of(const ProbedFile& top) const {
    Prospect prospect = Prospect::kOpens;
    try {
      const std::vector<ProbedFile> probed_files =
          co_await peek_at_chain(*top.location, config().open);
      for (const ProbedFile& probed : probed_files) {
        const bool is_ours = images().is_open(*probed.location);
        if (!is_ours && !probed.location->is_lockable(probed.writable)) {
          fail_as<FileInUse>("{}: another program is using it", probed.name());
        }
        // Opening for writing examines far more than the headers.
        if (is_ours || probed.writable || probed.image_info.may_refuse_to_open)
          prospect = Prospect::kUncertain;
      }
    } catch (const Error& error) {
      note_left_out(top.location->path(), error);
      prospect = Prospect::kFails;
    }
    co_return prospect;
  }

  // Nothing if the file is not one to offer.
  Task<std::optional<ProbedFile>> read_headers(fs::path path) const {
    OpenOptions options = config().open;
    options.file = {.writable = false, .locked = false};
    try {
      const FileLocation location(path);
      if (S_ISDIR(location.status().st_mode) && is_below(location.real_path(), root_))
        require_listable(path);
      if (!location.is_regular() || !is_below(location.real_path(), root_)) co_return std::nullopt;
      ProbedFile probed = co_await probe_top_file(location, options);
      probed.headers.reset();
      if (probed.driver->name() != "raw" || is_named_like_a_disk(probed)) co_return probed;
    } catch (const Error& error) {
      note_left_out(path, error);
    }
    co_return std::nullopt;
  }

  // Most files that are left out are just no images. These are worth a warning, once.
  void note_left_out(const fs::path& path, const Error& error) const {
    std::error_code ignored;
    const bool is_notable =
        (error.code() == EACCES || error.code() == EPERM || error.code() == ENOENT ||
         dynamic_cast<const DamagedArchive*>(&error) != nullptr) &&
        fs::exists(path, ignored);
    const std::lock_guard lock(mutex_);
    if (is_notable && warned_of_.insert(path).second) {
      log::warning("not offered: {}", error.what());
    } else {
      log::debug("not offered: {}", error.what());
    }
  }

  // Splits FILE/PART at the first component that is not a directory.
  Task<std::optional<Found>> find(std::string name) const {
    if (name.find('\0') != std::string::npos || name.ends_with('/')) co_return std::nullopt;
    fs::path path = root_;
    std::error_code ignored;
    for (size_t start = 0; start < name.size();) {
      const size_t end = std::min(name.find('/', start), name.size());
      const std::string component = name.substr(start, end - start);
      if (component.empty() || component == "." || component == "..") break;
      path /= component;
      start = std::min(end + 1, name.size());
      if (fs::is_directory(fs::symlink_status(path, ignored))) continue;
      std::optional<ProbedFile> probed = co_await read_headers(path);
      if (!probed) break;
      co_return Found{std::move(*probed), name.substr(start)};
    }
    co_return std::nullopt;
  }

  std::optional<ExportInfo> info_from_headers(const ProbedFile& probed,
                                              const std::string& part) const {
    const std::optional<size_t> index = find_part(probed.image_info, part);
    if (!index) return std::nullopt;
    const bool can_write = config().open.temporary_overlay ||
                           (probed.codec == nullptr && !probed.driver->is_archive());
    ExportInfo info = info_of(part, probed.image_info.parts[*index].size, can_write);
    if (!probed.knows_all_sizes()) info.size = kUnknownExportSize;
    return info;
  }

  Task<std::vector<ExportInfo>> list_files() const {
    require_listable(root_);
    std::vector<fs::path> paths;
    std::error_code error;
    for (fs::recursive_directory_iterator next(root_, fs::directory_options::skip_permission_denied,
                                               error);
         !error && next != fs::end(next); next.increment(error)) {
      paths.push_back(next->path());
    }
    if (error) log::warning("{}: cannot list all of it: {}", root_.native(), error.message());
    std::ranges::sort(paths);

    std::vector<ExportInfo> infos;
    for (const fs::path& path : paths) {
      const std::optional<ProbedFile> probed = co_await read_headers(path);
      if (!probed) continue;
      // Clients ask about each listed export, and some give up at the first refusal.
      const Prospect prospect = co_await prospect_of(*probed);
      if (prospect == Prospect::kFails) continue;
      for (const std::string& part : part_names(probed->image_info, true)) {
        infos.push_back(*info_from_headers(*probed, part));
        infos.back().name = join_names(path.lexically_relative(root_).native(), part);
      }
    }
    co_return infos;
  }

  const fs::path root_;
  AsyncMutex look_ups_{kMaxLookUps};
  mutable std::mutex mutex_;
  mutable std::set<fs::path> warned_of_;
};

}  // namespace

std::unique_ptr<ExportSource> make_directory_source(ExportConfig config,
                                                    const FileLocation& location,
                                                    ImagePool& images) {
  if (!config.open.format.empty()) {
    fail(EINVAL, "{}: the files of a directory are recognised by content; leave out the format",
         config.path.native());
  }
  require_listable(config.path);
  config.open.paths.confine = true;
  config.open.paths.allowed_directories.push_back(location.real_path());
  config.open.passphrases.may_prompt = false;
  return std::make_unique<DirectorySource>(std::move(config), location.real_path(), images);
}

}  // namespace diskport
