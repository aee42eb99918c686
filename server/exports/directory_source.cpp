#include <fmt/ranges.h>
#include <algorithm>
#include <mutex>
#include <set>

#include "formats/driver/datastore_driver.h"
#include "formats/image/datastores.h"
#include "formats/image/indexing.h"
#include "io/async/async_mutex.h"
#include "io/base/log.h"
#include "server/exports/export_source.h"

namespace diskport {
namespace {

// All directories share the pool's look-up threads. This limits how many of them one directory can
// take when its mount hangs.
constexpr size_t kMaxLookUps = 8;
// Each component that may belong to the name of a part costs a request to an object store.
constexpr size_t kMaxPartComponents = 4;
// Looking at an object is mostly waiting, so a listing looks at this many at once.
constexpr size_t kMaxRemoteListers = 32;

// Any file could be a raw disk, so a file without a signature is offered only if its suffix fits.
bool is_worth_offering(const ProbedFile& probed) {
  const Driver::Traits& traits = probed.driver->traits();
  if (probed.image_info.is_lone_extent) return false;
  return traits.has_signature || std::ranges::count(traits.suffixes, probed.inner_suffix()) != 0;
}

void require_key_file(const ProbedFile& probed, const PassphraseOptions& options) {
  const std::optional<std::string>& key_id = probed.image_info.key_id;
  const auto may_hold_key = [&](const std::filesystem::path& file) {
    return probed.driver->as_datastore()->may_hold_key(file, *key_id);
  };
  if (key_id && (probed.image_info.is_encrypted || !options.key_files.empty()) &&
      std::ranges::none_of(options.key_files, may_hold_key))
    fail(EACCES, "{}: it is encrypted or signed with a key that has not been given; {}",
         probed.name(), Remedy::kKeyFile);
}

// The exports of the images in a directory tree, named "FILE" or "FILE/PART". The directory is read
// again for each request, so files can come and go while the server runs.
class DirectorySource final : public ExportSource {
 public:
  // May block.
  DirectorySource(ExportConfig config, LocationPtr location, ImagePool& pool)
      : ExportSource(std::move(config), std::move(location), pool),
        prefix_(content_prefix_of(root())) {}

  Task<std::vector<ExportInfo>> list(size_t max_files) override {
    return look_up([=, this] { return list_files(max_files); });
  }

  Task<std::optional<ExportInfo>> describe(std::string name) override {
    const Preview preview = co_await look_up([&] { return preview_of(name); });
    if (preview.needs_opening) co_return co_await ExportSource::describe(name);
    co_return preview.info;
  }

  Task<std::optional<Export>> open(std::string name) override {
    const Located found = co_await look_up([&] { return find_export(name); });
    if (!found.file) co_return std::nullopt;
    const ImagePool::Lease image = co_await images().acquire(request_for(*found.file));
    std::optional<Export> opened = export_of(image, found.part);
    if (opened) opened->origin = {found.file, way_of_opening()};
    co_return opened;
  }

  Task<bool> still_serves(const Export& held, bool is_certainly_gone) override {
    if (held.origin.way != way_of_opening()) co_return false;
    if (!is_certainly_gone) co_return true;
    co_return co_await look_up([&] { return is_deleted(*held.origin.file); });
  }

  bool contains(const std::string& file) const override {
    return is_below(file, root().canonical_name());
  }

 private:
  // The file that an export name leads to, and the rest of the name.
  struct Found {
    ProbedFile probed;
    std::string part;
  };

  // Whether opening a file would succeed, as far as its headers and locks can tell.
  enum class OpenForecast : uint8_t { kOpens, kUncertain, kFails };

  // Located and Preview are returned to a loop. Unlike Found they hold no open File, because
  // closing one may block.
  struct Located {
    LocationPtr file;  // This is null if the name leads to no file that is offered.
    std::string part;
  };
  struct Preview {
    std::optional<ExportInfo> info;
    bool needs_opening = false;  // If this is set, `info` cannot be relied on.
  };

  const Location& root() const { return *location(); }

  std::string way_of_opening() const {
    const OpenOptions& open = config().open;
    return fmt::format("{} {} {} {} {} {} {}", root().canonical_name(), open.temporary_overlay,
                       open.salvage, config().exported.offset, open.selection.snapshot,
                       open.paths.confine, fmt::join(open.paths.allowed_directories, " "));
  }

  template <typename MakeTask>
  std::invoke_result_t<MakeTask> look_up(MakeTask make_task) {
    const auto slot = co_await look_up_slots_.lock();
    co_return co_await images().look_up(make_task);
  }

  // The functions from here on may block, so they run only within look_up().

  static Task<bool> is_deleted(const Location& file) { co_return file.is_deleted(); }

  Task<Located> find_export(std::string name) const {
    const std::optional<Found> found = co_await find(name);
    Located located;
    if (found) located = {images().keep(found->probed.location), found->part};
    co_return located;
  }

  Task<Preview> preview_of(std::string name) const {
    const std::optional<Found> found = co_await find(name);
    Preview preview;
    if (!found) co_return preview;
    const OpenForecast forecast = co_await forecast_open(found->probed);
    // NBD_OPT_INFO must answer as NBD_OPT_GO would, so the file is opened if there is any doubt.
    preview.needs_opening = forecast != OpenForecast::kOpens || !found->probed.knows_all_sizes() ||
                            config().open.selection != OpenSelection();
    preview.info = info_from_headers(found->probed, found->part);
    co_return preview;
  }

  Task<OpenForecast> forecast_open(const ProbedFile& top) const {
    OpenForecast forecast = OpenForecast::kOpens;
    try {
      const std::vector<ProbedFile> probed_files =
          co_await peek_at_chain(*top.location, config().open);
      for (const ProbedFile& probed : probed_files) {
        require_key_file(probed, config().open.passphrases);
        const bool is_in_pool = images().is_open(*probed.location);
        if (config().open.file.locking == Locking::kOn && !is_in_pool &&
            !probed.location->is_lockable(probed.writable)) {
          fail_as<FileInUse>("{}: another program is using it", probed.name());
        }
        // The lock was not tested if the pool has the file open, and opening for writing checks far
        // more than the headers.
        if (is_in_pool || probed.writable || probed.image_info.may_refuse_to_open)
          forecast = OpenForecast::kUncertain;
      }
    } catch (const Error& error) {
      log_not_offered(top.location.get(), error);
      forecast = OpenForecast::kFails;
    }
    co_return forecast;
  }

  // Returns nothing if the file is not to be offered, which includes one that a link leads to
  // outside the directory.
  Task<std::optional<ProbedFile>> read_headers(std::string name) const {
    OpenOptions options = config().open;
    options.file = {.writable = false, .locking = Locking::kOff};
    LocationPtr location;
    try {
      location = root().resolve(name, Location::Fallback::kNone);
      if (!contains(location->canonical_name())) co_return std::nullopt;
      if (location->is_directory()) location->require_listable();
      if (!location->is_file()) co_return std::nullopt;
      ProbedFile probed = co_await probe_top_file(*location, options);
      probed.headers.reset();
      if (is_worth_offering(probed)) co_return probed;
    } catch (const StorageUnavailable&) {
      // A listing would otherwise wait for each file in turn, and then be incomplete.
      throw;
    } catch (const Error& error) {
      log_not_offered(location.get(), error);
    }
    co_return std::nullopt;
  }

  // Most files that are not offered are simply not images. A file that is unreadable or damaged, or
  // whose backing file is missing or refused, gets one warning. `file` is null if it was not found.
  // An error that says nothing about the file is thrown again.
  void log_not_offered(const Location* file, const Error& error) const {
    if (is_shortage(error) || error.code() == ECANCELED) throw error;
    const bool is_notable =
        file != nullptr &&
        (error.code() == EACCES || error.code() == EPERM || error.code() == ENOENT ||
         error.code() == ESTALE || dynamic_cast<const DamagedArchive*>(&error) != nullptr);
    const std::lock_guard lock(mutex_);
    if (is_notable && warned_of_.insert(file->name()).second) {
      const bool needs_own_export = error.message().advises(Remedy::kRawFormat) ||
                                    error.message().advises(Remedy::kBackingFile);
      log::warning("not offered: {}{}", error.what(),
                   needs_own_export ? " (for that, serve the file by its own path)" : "");
    } else {
      log::debug("not offered: {}", error.what());
    }
  }

  // Returns the entry itself, or its manifest if it is a directory. Returns "" if there is neither.
  std::string file_for(const std::string& entry) const {
    const std::optional<Location::Kind> kind = root().kind_of_entry(entry);
    if (kind != Location::Kind::kDirectory) return kind ? entry : "";
    return manifest_below(root(), entry + "/");
  }

  // Splits "FILE/PART" after the first component that stands for a file. The name comes from a
  // client, so ".", ".." and empty components in FILE are refused.
  Task<std::optional<Found>> find(std::string name) const {
    if (name.find('\0') != std::string::npos || name.ends_with('/')) co_return std::nullopt;
    name.insert(0, prefix_);
    if (root().is_remote()) co_return co_await find_by_key(name);

    for (size_t start = 0; start < name.size();) {
      const size_t end = std::min(name.find('/', start), name.size());
      const std::string component = name.substr(start, end - start);
      if (component.empty() || component == "." || component == "..") break;
      const std::string entry = file_for(name.substr(0, end));
      start = std::min(end + 1, name.size());
      if (entry.empty()) continue;
      std::optional<ProbedFile> probed = co_await read_headers(entry);
      if (!probed) break;
      co_return Found{std::move(*probed), name.substr(start)};
    }
    co_return std::nullopt;
  }

  // In an object store, any component is a literal one, and a name can be both a file and a
  // directory. So this takes the longest FILE that exists.
  Task<std::optional<Found>> find_by_key(std::string name) const {
    size_t end = name.size();
    for (size_t tries = 0; tries <= kMaxPartComponents && end != 0 && end != std::string::npos;
         ++tries) {
      const std::string key = name.substr(0, end);
      if (const std::string file = file_for(key); !file.empty()) {
        std::optional<ProbedFile> probed = co_await read_headers(file);
        if (!probed) break;
        co_return Found{std::move(*probed), name.substr(std::min(end + 1, name.size()))};
      }
      end = key.rfind('/');
    }
    co_return std::nullopt;
  }

  std::optional<ExportInfo> info_from_headers(const ProbedFile& probed,
                                              const std::string& part) const {
    const std::optional<size_t> index = find_part(probed.image_info, part);
    if (!index) return std::nullopt;
    const bool can_write =
        config().open.temporary_overlay ||
        (probed.codec == nullptr && probed.driver->can_write() && !root().is_read_only());
    ExportInfo info = info_of(part, probed.image_info.parts[*index].size, can_write);
    if (!probed.knows_all_sizes()) info.size = kUnknownExportSize;
    return info;
  }

  // The headers of a container, or of an image with extents, do not show what it has. So it is
  // opened for a moment, unless that needs an index or a passphrase. Returns false if it has no
  // disk to offer.
  Task<bool> look_inside(ProbedFile& probed) const {
    const bool is_container = probed.driver->as_container() != nullptr;
    if (!is_container && (probed.driver->can_write() || !probed.image_info.may_refuse_to_open))
      co_return true;
    OpenOptions options = config().open;
    options.file = {.writable = false, .locking = Locking::kOff};
    options.index.is_allowed = false;
    options.passphrases = {.files = {}, .may_prompt = false};
    try {
      const OpenedImage image = co_await open_image(*probed.location, options);
      probed.image_info = parts_of(image);
    } catch (const StorageUnavailable&) {
      throw;
    } catch (const Error& error) {
      if (dynamic_cast<const IndexNeeded*>(&error) == nullptr && error.code() != ENOKEY) {
        log_not_offered(probed.location.get(), error);
        co_return false;
      }
    }
    co_return std::ranges::any_of(probed.image_info.parts, &PartInfo::is_disk);
  }

  Task<std::vector<ExportInfo>> list_file(std::string entry) const {
    std::vector<ExportInfo> infos;
    const std::string name = without_manifest(entry);
    if (!name.starts_with(prefix_)) co_return infos;
    std::optional<ProbedFile> probed = co_await read_headers(entry);
    if (!probed) co_return infos;
    // A file that cannot be opened is left out, because clients ask about each listed export and
    // some give up at the first refusal.
    const OpenForecast forecast = co_await forecast_open(*probed);
    if (forecast == OpenForecast::kFails) co_return infos;
    const bool has_disk = co_await look_inside(*probed);
    if (!has_disk) co_return infos;
    for (const std::string& part : part_names(probed->image_info, true)) {
      infos.push_back(*info_from_headers(*probed, part));
      infos.back().name = join_names(name.substr(prefix_.size()), part);
    }
    co_return infos;
  }

  Task<std::vector<ExportInfo>> list_files(size_t max_files) const {
    const std::vector<std::string> entries = possible_images_in(root());
    if (entries.size() > max_files)
      fail_as<TooManyToList>("{}: it has {} entries", root().name(), entries.size());
    std::vector<std::vector<ExportInfo>> by_entry(entries.size());
    std::atomic<size_t> next = 0;
    Runtime& runtime = Scheduler::current().runtime();
    const auto list_some = [&] {
      Scheduler scheduler(runtime);
      try {
        for (size_t index = 0; (index = next++) < entries.size();) {
          if (runtime.is_stopping) fail(ECANCELED, "{}: the server is stopping", root().name());
          by_entry[index] = scheduler.run(list_file(entries[index]));
        }
      } catch (...) {
        next = entries.size();
        throw;
      }
    };
    std::vector<Task<>> listers;
    while (listers.size() < std::min(entries.size(), root().is_remote() ? kMaxRemoteListers : 1))
      listers.push_back(offload(listing_threads_, list_some));
    co_await when_all(listers);
    std::vector<ExportInfo> infos;
    for (std::vector<ExportInfo>& some : by_entry)
      std::ranges::move(some, std::back_inserter(infos));
    co_return infos;
  }

  const std::string prefix_;  // All images are below this, and their exports' names leave it out.
  AsyncMutex look_up_slots_{kMaxLookUps};
  mutable WorkerPool listing_threads_{root().is_remote() ? kMaxRemoteListers : 0};
  mutable std::mutex mutex_;                 // Guards `warned_of_`.
  mutable std::set<std::string> warned_of_;  // The names of the files that have had a warning.
};

}  // namespace

std::unique_ptr<ExportSource> make_directory_source(ExportConfig config, LocationPtr location,
                                                    ImagePool& images) {
  if (!config.open.format.empty()) {
    fail(EINVAL, "{}: the files of a directory are recognised by content; leave out the format",
         config.path);
  }
  if (!config.open.backing.empty()) {
    fail(EINVAL, "{}: a backing file can be named only for one image, not for a directory",
         config.path);
  }
  location->require_listable();
  // Whoever can put a file into the directory must not reach other files through the names in it.
  config.open.paths.confine = true;
  config.open.paths.served_directory = location->canonical_name();
  // Images are opened while clients wait, when nobody may be at the terminal.
  config.open.passphrases.may_prompt = false;
  if (location->is_read_only() && config.open.file.writable && !config.open.temporary_overlay)
    log::warning("{}: its storage takes no writes, so it is served read-only", config.path);
  return std::make_unique<DirectorySource>(std::move(config), std::move(location), images);
}

}  // namespace diskport
