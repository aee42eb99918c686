#include "formats/jobs/backup_folder.h"

#include <fcntl.h>
#include <fmt/chrono.h>
#include <sys/file.h>

#include <fstream>
#include <nlohmann/json.hpp>

#include "formats/block/dirty_bitmap.h"
#include "formats/image/kept_backups.h"
#include "formats/image/locate.h"
#include "io/base/json.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "io/crypto/digest.h"
#include "io/local/new_file.h"

namespace diskport {
namespace {

constexpr size_t kFolderIdBytes = 8;
constexpr size_t kMaxRecordSize = 64 * kKiB;

std::string random_folder_id() {
  std::array<uint8_t, kFolderIdBytes> bytes{};
  fill_with_random(bytes);
  return hex_of(bytes);
}

// The name of an image that has been moved is a link.
bool leads_to(const std::string& name, const std::string& canonical_name) {
  try {
    return !protocol_of(name) && locate(name)->canonical_name() == canonical_name;
  } catch (const Error&) {
    return false;
  }
}

}  // namespace

BackupFolder::BackupFolder(std::filesystem::path path, const Location& image)
    : path_(std::move(path)),
      image_name_(image.canonical_name()),
      directory_(path_),
      lock_(open(path_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC)),
      id_(random_folder_id()) {
  if (!lock_) fail_system(errno, "{}: cannot open this directory", path_.native());
  if (flock(lock_.get(), LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK) {
    fail(EBUSY,
         "{}: another backup is using this directory; wait for that, or if two images have the "
         "same name, give each a directory of its own",
         path_.native());
  }
  read_record();
  NewFile::remove_leftovers(path_);
}

// Without a record, the next backup compares the disks. So one that is damaged is only replaced.
void BackupFolder::read_record() {
  std::string text(kMaxRecordSize, '\0');
  std::ifstream(path_ / kBackupRecordName).read(text.data(), std::ssize(text));
  record_ = up_to_nul(text);
  const Json record = Json::parse(record_, nullptr, /*allow_exceptions=*/false);
  std::string image;
  try {
    image = percent_decoded(record.at("image").get<std::string>());
    const std::string id = record.at("id");
    if (id.size() == id_.size()) id_ = id;
    recorded_fingerprint_ = std::stoull(record.at("backups").get<std::string>());
    beyond_bitmaps_ = std::stoull(record.at("beyond-bitmap").get<std::string>());
  } catch (const std::exception& error) {
    log::debug("{}: it has no usable record: {}", path_.native(), error.what());
  }
  if (image.empty() || image == image_name_ || backups().empty()) return;
  if (leads_to(image, image_name_)) return;
  if (std::error_code ignored; protocol_of(image) || std::filesystem::exists(image, ignored)) {
    fail(EEXIST,
         "{}: it has the backups of {}; give {} another directory, or if that is the same disk, "
         "delete {} there",
         path_.native(), image, image_name_, kBackupRecordName);
  }
  log::info("{}: {} is gone, so {} is taken to be the same disk", path_.native(), image,
            image_name_);
}

std::vector<std::string> BackupFolder::backups() const {
  std::vector<std::string> names;
  std::error_code error;
  for (std::filesystem::directory_iterator next(path_, error); !error && next != end(next);
       next.increment(error)) {
    if (is_backup_name(next->path().filename().native())) names.push_back(next->path().filename());
  }
  if (error) fail_system(error.value(), "{}: cannot list this directory", path_.native());
  std::ranges::sort(names);
  return names;
}

BackupFolder::Time BackupFolder::next_time() const {
  const Time now = std::chrono::floor<Time::duration>(std::chrono::system_clock::now());
  const std::vector<std::string> names = backups();
  return names.empty() ? now : std::max(now, time_of_backup(names.back()) + Time::duration(1));
}

std::string BackupFolder::name_for(Time time) {
  const auto whole = std::chrono::floor<std::chrono::seconds>(time);
  return fmt::format("{:%Y-%m-%dT%H%M%S}.{:03}Z.qcow2",
                     fmt::gmtime(whole.time_since_epoch().count()), (time - whole).count());
}

std::string BackupFolder::bitmap_prefix() const {
  return fmt::format("{}{}-", kBackupBitmapPrefix, id_);
}

std::string BackupFolder::bitmap_since(const std::string& backup) const {
  return bitmap_prefix() + std::filesystem::path(backup).stem().native();
}

uint64_t BackupFolder::fingerprint() const {
  std::string facts;
  for (const std::string& name : backups()) {
    const FileStamp stamp = locate(path_ / name)->stamp();
    facts += fmt::format("{} {} {}\n", name, stamp.size, stamp.content_version);
  }
  return fingerprint_of(as_bytes(facts));
}

uint64_t BackupFolder::beyond_bitmaps() const {
  return fingerprint() == recorded_fingerprint_ ? beyond_bitmaps_ : 0;
}

Task<> BackupFolder::write_record(uint64_t beyond_bitmaps) {
  recorded_fingerprint_ = fingerprint();
  beyond_bitmaps_ = beyond_bitmaps;
  const Json record{{"image", percent_encoded(image_name_)},
                    {"id", id_},
                    {"backups", std::to_string(recorded_fingerprint_)},
                    {"beyond-bitmap", std::to_string(beyond_bitmaps_)}};
  const std::string text = record.dump(2) + "\n";
  if (text == record_) co_return;
  NewFile file(path_ / kBackupRecordName, /*overwrite=*/true, {.locking = Locking::kOff},
               /*is_private=*/false);
  co_await file.file()->write(HostOffset(0), as_bytes(text));
  co_await file.file()->sync();
  file.publish();
  record_ = text;
}

}  // namespace diskport
