#include "cli/attach/record.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <array>
#include <fstream>

#include "cli/attach/sysfs.h"
#include "io/base/error.h"

namespace diskport {
namespace {

// Each record is named nbdINDEX.PROCESS, and holds kStoresWrites or nothing.
constexpr const char* kRecords = "/run/diskport-attach";
constexpr std::string_view kStoresWrites = "writable\n";

std::filesystem::path record_path(const Attachment& attachment) {
  return fmt::format("{}/nbd{}.{}", kRecords, attachment.index, attachment.process);
}

std::vector<std::filesystem::path> records_of(const Attachment& attachment) {
  std::vector<std::filesystem::path> paths = entries_of(kRecords);
  std::erase_if(paths,
                [&](const auto& path) { return path.stem() != attachment.device().filename(); });
  return paths;
}

UniqueFd open_record(const std::filesystem::path& path) {
  return UniqueFd(open(path.c_str(), O_RDONLY | O_CLOEXEC));
}

// A killed server keeps its lock while one of its threads waits for the device.
bool is_zombie(const std::string& process) {
  std::ifstream status("/proc/" + process + "/status");
  for (std::string line; std::getline(status, line);) {
    if (line.starts_with("State:\tZ")) return true;
  }
  return false;
}

}  // namespace

AttachmentRecord AttachmentRecord::create(const Attachment& attachment, bool stores_writes) {
  for (const std::filesystem::path& path : records_of(attachment)) {
    const AttachmentRecord earlier(path, open_record(path));
    if (!earlier.is_server_alive()) earlier.remove();
  }
  mkdir(kRecords, 0755);
  const std::filesystem::path path = record_path(attachment);
  AttachmentRecord record(
      path, UniqueFd(open(path.c_str(), O_RDWR | O_CREAT | O_TRUNC | O_CLOEXEC, 0600)));
  const int fd = record.file_.get();
  if (fd < 0 || flock(fd, LOCK_EX) != 0 ||
      (stores_writes && write(fd, kStoresWrites.data(), kStoresWrites.size()) < 0)) {
    const int error = errno;
    record.remove();
    fail_system(error, "{}: cannot create it", path.native());
  }
  return record;
}

std::optional<AttachmentRecord> AttachmentRecord::find(const Attachment& attachment) {
  for (const std::filesystem::path& path : records_of(attachment)) {
    if (!attachment.process.empty() && path != record_path(attachment)) continue;
    if (UniqueFd file = open_record(path)) return AttachmentRecord(path, std::move(file));
  }
  return std::nullopt;
}

bool AttachmentRecord::stores_writes() const {
  std::array<char, kStoresWrites.size()> content{};
  return pread(file_.get(), content.data(), content.size(), 0) != 0;
}

bool AttachmentRecord::is_server_alive() const {
  return flock(file_.get(), LOCK_SH | LOCK_NB) != 0 &&
         !is_zombie(path_.extension().native().substr(1));
}

bool AttachmentRecord::wait_for_server() const {
  TEMP_FAILURE_RETRY(flock(file_.get(), LOCK_SH));
  struct stat status{};
  return fstat(file_.get(), &status) == 0 && status.st_nlink == 0;
}

void AttachmentRecord::remove() const { unlink(path_.c_str()); }

}  // namespace diskport
