#include "formats/commands/survey.h"

#include <sys/stat.h>
#include "formats/image/datastores.h"
#include "formats/image/kept_backups.h"
#include "formats/image/locate.h"
#include "formats/image/probe.h"
#include "formats/image/registry.h"
#include "io/base/log.h"
#include "io/stream/stream_codec.h"

namespace diskport {
namespace {

// Merging changes a kept backup long after it was made.
std::optional<int64_t> time_of_file(const Location& file) {
  const std::filesystem::path path = file.canonical_name();
  if (is_backup_name(path.filename().native()))
    return std::chrono::floor<std::chrono::seconds>(time_of_backup(path.filename()))
        .time_since_epoch()
        .count();
  struct stat status{};
  if (file.is_remote() || stat(path.c_str(), &status) != 0) return std::nullopt;
  return status.st_mtime;
}

// Fills in what the headers tell, and returns whether the file is to be listed.
Task<bool> examine(const Location& directory, FoundImage& found, const OpenOptions& options) {
  const std::string& name = found.name;
  try {
    const LocationPtr location = directory.resolve(name, Location::Fallback::kNone);
    if (!location->is_file()) co_return false;
    found.time = time_of_file(*location);
    const ProbedFile probed = co_await probe_top_file(*location, options);
    if (probed.image_info.backup_time) found.time = probed.image_info.backup_time;
    if (probed.driver->traits().has_signature) co_return !probed.image_info.is_lone_extent;
    found.is_plain_raw = probed.codec == nullptr;
    co_return find_driver_by_suffix(probed.inner_suffix()) != nullptr;
  } catch (const Error& error) {
    const Driver* named = find_driver_by_suffix(suffix_of(name));
    const bool is_manifest = without_manifest(name) != name;
    // A datastore also has backups of containers, and ones that are still being made.
    if (error.code() == ENOTSUP &&
        (is_manifest || (named != nullptr && named->as_datastore() != nullptr))) {
      log::info("{}: skipped: {}", error.message().file, error.message().cause);
      co_return false;
    }
    log::debug("{}", error.what());
    co_return is_damage(error) || error.code() == EIO || is_manifest ||
        is_stream_suffix(suffix_of(name)) || (named != nullptr && named->traits().has_signature);
  }
}

}  // namespace

Task<std::vector<FoundImage>> images_in(StorageName directory, OpenOptions options) {
  options.file = {.writable = false, .locking = Locking::kOff};
  const LocationPtr location = locate(directory, options.paths.remote);
  std::string top = directory.with_secrets();
  if (!top.ends_with('/')) top += '/';
  std::vector<FoundImage> images;
  for (const std::string& entry : possible_images_in(*location)) {
    FoundImage found{.path = top + entry, .name = entry};
    const bool is_image = co_await examine(*location, found, options);
    if (is_image) images.push_back(std::move(found));
  }
  co_return images;
}

}  // namespace diskport
