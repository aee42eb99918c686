#include <fstream>
#include <nlohmann/json.hpp>
#include "formats/commands/create.h"
#include "formats/image/locate.h"
#include "formats/image/registry.h"
#include "formats/jobs/copying.h"
#include "formats/jobs/restore.h"
#include "formats/volumes/volume.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "io/local/new_directory.h"
#include "io/local/new_file.h"

namespace diskport {
namespace {

const Driver& restore_format() { return *find_driver("qcow2"); }

class TargetFinder {
 public:
  TargetFinder(RestoreSource& source, FileOptions file) : source_(source), file_(file) {}

  Task<RestoreTargets> find_file(std::filesystem::path path, std::string part) {
    found_.targets.push_back({"", path, true});
    const bool is_there = co_await is_own_target(path, part);
    if (!is_there) co_await create(path, part);
    co_return std::move(found_);
  }

  // A record names the disks, since the source may be gone once they are finished.
  Task<RestoreTargets> find_in(std::filesystem::path path) {
    const NewDirectory directory(path);
    const std::filesystem::path record =
        path / (".diskport-restore-" + source_.name_fingerprint(""));
    Json disks = Json::parse(std::ifstream(record), nullptr, /*allow_exceptions=*/false);
    const bool is_recorded = disks.is_object() && !disks.empty();
    if (!is_recorded) disks = co_await list_disks();
    for (auto disk = disks.begin(); disk != disks.end(); ++disk) {
      const std::string part = percent_decoded(disk.key());
      const std::string name = file_name_for(volume_name_of_part(part)) + ".qcow2";
      if (std::ranges::count(found_.targets, path / name, &RestoreTargets::Target::path) != 0)
        fail(EEXIST, "{}: two of its disks would be {}; restore them one by one", source_.name(),
             name);
      found_.targets.push_back({part, path / name, disk.value() == "main"});
    }
    std::vector<RestoreTargets::Target> missing;
    for (const RestoreTargets::Target& target : found_.targets) {
      const bool is_there = co_await is_own_target(target.path, target.part);
      if (!is_there) missing.push_back(target);
    }
    for (const RestoreTargets::Target& target : missing) co_await create(target.path, target.part);
    if (!is_recorded && file_.writable) co_await write_record(record, disks.dump());
    co_return std::move(found_);
  }

 private:
  Task<> open_source() {
    if (!found_.source) found_.source = co_await source_.open();
  }

  // REQUIRES: the source is open.
  const PartDisk& disk_named(const std::string& part) const {
    const OpenedImage& image = found_.source->image;
    const std::optional<size_t> index = find_part(image, part);
    if (!index) fail_for_missing_part(source_.name().shown(), part, part_names(image, false));
    return image.parts[*index];
  }

  Task<Json> list_disks() {
    co_await open_source();
    const OpenedImage& image = found_.source->image;
    Json disks;
    for (size_t index = 0; index < image.parts.size(); ++index) {
      if (image.parts[index].is_disk)
        disks[percent_encoded(image.parts[index].name)] =
            index == image.main_part ? "main" : "other";
    }
    if (disks.empty()) fail(EINVAL, "{}: it has no disk to restore", source_.name());
    co_return disks;
  }

  static Task<> write_record(std::filesystem::path path, std::string text) {
    NewFile file(path, /*overwrite=*/true, {.locking = Locking::kOff}, /*is_private=*/false);
    co_await file.file()->write(HostOffset(0), as_bytes(text));
    co_await file.file()->sync();
    file.publish();
  }

  // Returns false if there is no such file. Opening an unfinished target checks its source anyway.
  Task<bool> is_own_target(std::filesystem::path path, std::string part) {
    if (std::error_code ignored;
        !std::filesystem::exists(std::filesystem::symlink_status(path, ignored)))
      co_return false;
    const LocationPtr location = locate(path);
    if (!location->linked_format().empty()) co_return true;
    OpenOptions peeking;
    peeking.file.locking = Locking::kOff;
    peeking.format = restore_format().name();
    ProbedFile probed;
    try {
      probed = co_await probe_top_file(*location, peeking);
    } catch (const Error& error) {
      if (error.code() != EINVAL && !is_damage(error)) throw;
    }
    const std::optional<RestoreOrigin> origin = RestoreOrigin::of(probed.image_info);
    if (!origin)
      fail(EEXIST,
           "{}: it exists and is no restore, so it is left alone; delete it, or choose another "
           "target",
           path.native());
    if (origin->name == source_.name_fingerprint(part)) co_return true;
    co_await open_source();
    if (origin->content == found_.source->content_of(disk_named(part))) {
      const RestoreOrigin renamed{source_.name_fingerprint(part), origin->content};
      if (file_.writable) co_await record_origin(*location, renamed);
      co_return true;
    }
    fail(EEXIST,
         "{}: it is the restore of another disk than that of {}; delete it, or choose another "
         "target",
         path.native(), source_.name());
  }

  // The target is known by its source's name from now on, so that the source can be deleted.
  Task<> record_origin(const Location& target, RestoreOrigin origin) const {
    try {
      const std::shared_ptr<File> file = target.open({.writable = true, .locking = file_.locking});
      co_await restore_format().set_origin(*file, origin.text());
    } catch (const FileInUse&) {
      log::warning("{}: it is in use, so keep {} until the server has been restarted",
                   target.name(), source_.name());
    }
  }

  Task<> create(std::filesystem::path path, std::string part) {
    if (!file_.writable)
      fail(ENOENT,
           "{}: it is gone; give it its name back, or restart the server to restore it anew",
           path.native());
    const Driver* named = format_by_suffix(path);
    if (names_remote(path) || (named != nullptr && named != &restore_format()))
      fail(ENOTSUP,
           "{}: a restore in use goes into a local qcow2 file; give one, and move that afterwards",
           StorageName(path));
    co_await open_source();
    const RestoreSource::Opened& source = *found_.source;
    const PartDisk& disk = disk_named(part);
    Keyring keyring({});
    NewImage image;
    image.path = path;
    image.size = align_up(disk.disk->size(), kSectorSize);
    image.create_options.keyring = &keyring;
    image.create_options.backing = source_.placeholder();
    image.create_options.origin =
        RestoreOrigin{source_.name_fingerprint(part), source.content_of(disk)}.text();
    image.is_private =
        has_private_sources(source.image) || !are_public_from(path, source.locations);
    const auto created = co_await UnpublishedImage::create(image, restore_format(), file_);
    created->publish();
    if (source.image.is_secret)
      log::warning("{}: unlike its source, it is not encrypted", path.native());
    if (part.empty() && std::ranges::count(source.image.parts, true, &PartDisk::is_disk) > 1)
      log::warning(
          "{}: only {} is restored; to get its other disks too, give a directory, as in DIR/",
          source_.name(), disk.name);
  }

  RestoreSource& source_;
  const FileOptions file_;
  RestoreTargets found_;
};

}  // namespace

bool restores_all_disks(const std::filesystem::path& target) {
  std::error_code ignored;
  return !target.has_filename() || std::filesystem::is_directory(target, ignored);
}

Task<RestoreTargets> prepare_restore(RestoreSource& source, std::filesystem::path target,
                                     std::string part, FileOptions file) {
  TargetFinder finder(source, file);
  if (restores_all_disks(target)) co_return co_await finder.find_in(target);
  co_return co_await finder.find_file(target, part);
}

}  // namespace diskport
