#include "server/mount/mount_point.h"

#include <sys/stat.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "io/base/access_advice.h"
#include "server/attach/sysfs.h"
#include "server/program/program.h"

#include "io/base/error.h"
#include "io/base/log.h"

#include "io/base/text.h"
#include "io/crypto/digest.h"
#include "io/file/location.h"
#include "server/attach/mount_table.h"

namespace diskport {
namespace {

namespace fs = std::filesystem;

// Returns where this user's records may be. A new one goes into the first that can be used. A mount
// outlives the user's runtime directory, so that is only for the case that someone else has taken
// the name in /tmp.
std::vector<fs::path> record_directories() {
  if (geteuid() == 0 && access("/run", W_OK) == 0) return {"/run/diskport-mount"};
  return {fmt::format("/tmp/diskport-mount-{}", geteuid()),
          fmt::format("/run/user/{}/diskport-mount", geteuid())};
}

bool is_private(const fs::path& directory) {
  struct stat status{};
  return lstat(directory.c_str(), &status) == 0 && S_ISDIR(status.st_mode) &&
         status.st_uid == geteuid() && (status.st_mode & 077) == 0;
}

fs::path usable_record_directory() {
  for (const fs::path& records : record_directories()) {
    mkdir(records.c_str(), 0700);
    if (is_private(records)) return records;
  }
  fail(EACCES, "{}: it cannot be created, or is not private to this user; remove it",
       record_directories().front().native());
}

// Returns the mount points at and below the directory, or nothing unless its own mount is
// diskport's.
std::vector<fs::path> mounts_from(const fs::path& directory) {
  std::vector<fs::path> points;
  bool is_ours = false;
  for (const Mount& mount : mounts_seen_by("self")) {
    if (mount.point == directory) is_ours = mount.source == kMountSource;
    if (mount.point != directory && is_below(mount.point, directory)) points.push_back(mount.point);
  }
  if (!is_ours) return {};
  points.push_back(directory);
  // The deepest come first, since that is the order in which they can be unmounted.
  std::ranges::sort(points, std::greater());
  return points;
}

// Only root may call umount(2), even for a FUSE mount of one's own.
std::optional<std::string> failure_of_unmount(const fs::path& point, bool is_lazy) {
  if (geteuid() == 0) return failure_of_program({"umount", is_lazy ? "-cl" : "-c", point});
  return failure_of_program(
      {find_program("fusermount3") ? "fusermount3" : "fusermount", is_lazy ? "-uz" : "-u", point});
}

}  // namespace

fs::path MountPoint::canonical(const fs::path& directory) {
  if (directory.empty()) fail(EINVAL, "the path of the directory is empty");
  std::error_code error;
  fs::path path = fs::absolute(directory);
  while (!path.has_filename() && path.has_relative_path()) path = path.parent_path();
  const fs::path resolved = fs::canonical(path, error);
  return error ? fs::weakly_canonical(path.parent_path(), error) / path.filename() : resolved;
}

MountPoint::MountPoint(ServerRecord record) : record_(std::move(record)) {
  const Json fields = record_.fields();
  directory_ = with_stray_bytes(fields.value("directory", ""));
  source_ = with_stray_bytes(fields.value("source", ""));
  is_isolated_ = fields.value("isolated", false);
  is_new_directory_ = fields.value("new-directory", false);
  is_ready_ = fields.contains("ready");
  for (const Json& device : fields.value("devices", Json::array()))
    devices_.push_back(
        {.index = device.value("index", 0U), .process = device.value("process", "")});
}

void MountPoint::store() const {
  Json fields{{"directory", valid_utf8(directory_.native())},
              {"source", valid_utf8(source_)},
              {"isolated", is_isolated_},
              {"new-directory", is_new_directory_}};
  for (const Attachment& device : devices_)
    fields["devices"].push_back({{"index", device.index}, {"process", device.process}});
  if (is_ready_) fields["ready"] = true;
  record_.write(std::move(fields));
}

MountPoint MountPoint::claim(const fs::path& directory, const std::string& source,
                             bool is_isolated) {
  if (const std::optional<MountPoint> earlier = find(directory)) {
    if (earlier->record_.is_server_alive() || earlier->is_mounted()) {
      fail(EBUSY, "{}: {} is mounted there; choose another directory, or run `diskport umount {}`",
           directory.native(), earlier->source_, shell_word(directory.native()));
    }
    earlier->remove();
  }
  const fs::path path = canonical(directory);
  std::error_code error;
  const bool exists = fs::exists(path, error);
  if (exists && !(fs::is_directory(path, error) && fs::is_empty(path, error))) {
    if (error) fail_to_access(directory, "list this directory", error.value());
    fail(ENOTEMPTY, "{}: not an empty directory; give an empty one, or a new name",
         directory.native());
  }
  const fs::path record =
      usable_record_directory() / fmt::format("{:016x}", std::hash<std::string>()(path));
  // A server that died at its very start has left a record that names no directory.
  if (const auto blank = ServerRecord::open(record); blank && !blank->is_server_alive())
    blank->remove();
  MountPoint point(ServerRecord::create(record));
  point.directory_ = path;
  point.source_ = source;
  point.is_isolated_ = is_isolated;
  try {
    if (!exists && mkdir(path.c_str(), 0755) != 0)
      fail_system(errno, "{}: cannot create this directory", directory.native());
    point.is_new_directory_ = !exists;
    point.store();
  } catch (const Error&) {
    point.remove();
    throw;
  }
  return point;
}

fs::path MountPoint::temporary_directory() {
  const fs::path records = canonical(usable_record_directory());
  for (const MountPoint& point : all()) {
    if (point.directory_.parent_path() == records && !point.record_.is_server_alive())
      point.remove();
  }
  std::array<uint8_t, 8> name{};
  fill_with_random(name);
  // A record has no suffix.
  return records / (hex_of(name) + ".files");
}

std::vector<MountPoint> MountPoint::all() {
  std::vector<MountPoint> points;
  for (const fs::path& records : record_directories()) {
    if (!is_private(records)) continue;
    for (const fs::path& path : entries_of(records)) {
      std::optional<ServerRecord> record =
          path.has_extension() ? std::nullopt : ServerRecord::open(path);
      if (record) points.push_back(MountPoint(std::move(*record)));
    }
  }
  std::erase_if(points, [](const MountPoint& point) { return point.directory_.empty(); });
  std::ranges::sort(points, {}, &MountPoint::directory);
  return points;
}

std::optional<MountPoint> MountPoint::find(const fs::path& directory) {
  const fs::path path = canonical(directory);
  for (MountPoint& point : all()) {
    if (valid_utf8(point.directory_.native()) != valid_utf8(path.native())) continue;
    point.directory_ = path;
    return std::move(point);
  }
  return std::nullopt;
}

void MountPoint::add_device(const Attachment& attachment) {
  // The device of a volume that could not be mounted may be used again.
  if (std::ranges::count(devices_, attachment) == 0) devices_.push_back(attachment);
  store();
}

void MountPoint::mark_ready() {
  is_ready_ = true;
  store();
}

bool MountPoint::is_mounted() const { return !mounts_from(directory_).empty(); }

void MountPoint::unmount() const {
  std::vector<fs::path> points = mounts_from(directory_);
  // The tmpfs is skipped. It may be a working directory, and remove() unmounts it lazily.
  if (!is_isolated_) std::erase(points, directory_);
  for (const fs::path& point : points) {
    if (const std::optional<std::string> failure = failure_of_unmount(point, /*is_lazy=*/false)) {
      fail(EBUSY,
           "{}; leave that directory and close its files (`fuser -vm {}` shows who has them), and "
           "try again",
           failure->substr(0, failure->find_last_not_of('.') + 1), shell_word(point.native()));
    }
  }
}

void MountPoint::detach() const {
  for (const fs::path& point : {directory_, inner_directory()}) {
    if (mounts_from(point).empty()) continue;
    const std::optional<std::string> failure = failure_of_unmount(point, /*is_lazy=*/true);
    // Another thread or process may have been quicker.
    if (failure && !mounts_from(point).empty()) log::warning("{}", *failure);
  }
  for (const Attachment& device : devices_) disconnect_device(device);
}

void MountPoint::remove() const {
  detach();
  if (is_new_directory_) rmdir(directory_.c_str());
  std::error_code ignored;
  fs::remove_all(scratch_directory(), ignored);
  record_.remove();
}

}  // namespace diskport
