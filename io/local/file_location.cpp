#include "io/local/file_location.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

#include <algorithm>

#include "io/base/error.h"
#include "io/local/direct_file.h"
#include "io/local/host_file.h"
#include "io/local/image_lock.h"

namespace diskport {
namespace {

DirectAlignment direct_alignment(int fd) {
  constexpr uint64_t kSuitsAnyDisk = 4 * kKiB;
  struct statx status{};
  if (statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &status) == 0 &&
      (status.stx_mask & STATX_DIOALIGN) != 0 && status.stx_dio_offset_align != 0) {
    return {.block = status.stx_dio_offset_align, .memory = status.stx_dio_mem_align};
  }
  if (int sector = 0; ioctl(fd, BLKSSZGET, &sector) == 0) {
    return {.block = static_cast<uint64_t>(sector), .memory = kSuitsAnyDisk};
  }
  return {.block = kSuitsAnyDisk, .memory = kSuitsAnyDisk};
}

}  // namespace

FileLocation::FileLocation(std::filesystem::path path) : path_(std::move(path)) {
  UniqueFd handle(::open(path_.c_str(), O_PATH | O_CLOEXEC));
  if (!handle) fail_system(errno, "{}: cannot open it", path_.native());
  handle_ = std::make_shared<const UniqueFd>(std::move(handle));
  status_ = current_status();
  std::error_code error;
  real_path_ = std::filesystem::read_symlink(descriptor_path(), error);
  if (error) fail_system(error.value(), "{}: cannot resolve it; mount /proc", path_.native());
}

std::string FileLocation::descriptor_path() const {
  return fmt::format("/proc/self/fd/{}", handle_->get());
}

struct stat FileLocation::current_status() const {
  struct stat status{};
  if (fstat(handle_->get(), &status) != 0)
    fail_system(errno, "{}: cannot examine it", path_.native());
  return status;
}

UniqueFd FileLocation::reopen(int flags) const {
  UniqueFd fd(::open(descriptor_path().c_str(), flags | O_CLOEXEC));
  if (fd) return fd;
  const int error = errno;
  if (error == EINVAL && (flags & O_DIRECT) != 0) {
    fail(error, "{}: its file system has no O_DIRECT; {}", path_.native(), Remedy::kPageCache);
  }
  if ((flags & O_ACCMODE) == O_RDWR && (error == EACCES || error == EROFS || error == EPERM)) {
    fail(error, "{}: cannot open it for writing ({}); {} to serve it read-only", path_.native(),
         errno_text(error), Remedy::kReadOnly);
  }
  fail_system(error, "{}: cannot open it", path_.native());
}

bool FileLocation::is_being_written() const { return has_locked_writer(reopen(O_RDONLY).get()); }

bool FileLocation::is_lockable(bool for_writing) const {
  return diskport::is_lockable(reopen(O_RDONLY).get(), for_writing);
}

std::shared_ptr<File> FileLocation::open(const FileOptions& options) const {
  if (S_ISDIR(status_.st_mode))
    fail(EISDIR, "{}: it is a directory; give a file in it", path_.native());
  if (!is_regular() && !S_ISBLK(status_.st_mode)) {
    fail(EINVAL, "{}: not a regular file or a block device", path_.native());
  }
  const int access = options.writable ? O_RDWR : O_RDONLY;
  const auto syncs =
      options.cache == CacheMode::kUnsafe ? HostFile::Syncs::kIgnored : HostFile::Syncs::kHonoured;
  UniqueFd fd = reopen(access);
  if (int read_only = 0; options.writable && !is_regular() &&
                         ioctl(fd.get(), BLKROGET, &read_only) == 0 && read_only != 0) {
    fail(EROFS, "{}: the device is read-only; {}", path_.native(), Remedy::kReadOnly);
  }
  if (options.locked) lock_image(fd.get(), path_, options.writable);
  if (options.cache != CacheMode::kNone && options.cache != CacheMode::kDirectSync) {
    return std::make_shared<HostFile>(std::move(fd), path_, syncs);
  }

  // A sync through either descriptor covers both.
  auto buffered = std::make_unique<HostFile>(std::move(fd), path_, HostFile::Syncs::kIgnored);
  auto direct = std::make_unique<HostFile>(reopen(access | O_DIRECT), path_, syncs);
  const DirectAlignment alignment = direct_alignment(direct->fd());
  return std::make_shared<DirectFile>(std::move(direct), std::move(buffered), alignment);
}

bool is_below(const std::filesystem::path& path, const std::filesystem::path& directory) {
  return std::ranges::mismatch(directory, path).in1 == directory.end();
}

}  // namespace diskport
