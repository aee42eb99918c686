#include "server/files/file_copier.h"

#include <fcntl.h>
#include <linux/limits.h>
#include <sys/xattr.h>
#include <array>
#include "io/base/interruption.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "io/crypto/digest.h"
#include "io/file/progress.h"
#include "io/local/new_file.h"
#include "io/local/pipe_file.h"

namespace diskport {

// An entry of a directory on the host.
struct FileCopier::Destination {
  std::string name() const { return path.filename(); }
  std::optional<struct stat> status() const {
    struct stat found{};
    if (fstatat(directory, name().c_str(), &found, AT_SYMLINK_NOFOLLOW) != 0) return std::nullopt;
    return found;
  }

  int directory;
  std::filesystem::path path;  // It is relative to the copier's directory.
  std::string shown;
};

namespace {

// Each level holds descriptors and stack, and a damaged file system may have no last one.
constexpr ptrdiff_t kMaxDirectoryDepth = 256;
constexpr const char* kAccessAcl = "system.posix_acl_access";

// Calls `take` with the offset and the bytes of each piece of a file. With `skips_holes`, the
// pieces may leave out zeros.
void read_guest_file(const GuestFile& file, int input, bool skips_holes,
                     const std::function<void(off_t, ConstBytes)>& take) {
  const off_t size = file.status.st_size;
  ByteVector buffer(std::min<uint64_t>(size, kMiB));
  Progress progress(file.path, "copying", size, std::chrono::seconds(2));
  for (off_t offset = 0; offset < size;) {
    if (skips_holes) {
      offset = lseek(input, offset, SEEK_DATA);
      if (offset < 0 && errno == ENXIO) break;
      if (offset < 0) fail_system(errno, "{}: cannot read it", file.path);
    }
    const ssize_t got =
        pread(input, buffer.data(), std::min<uint64_t>(buffer.size(), size - offset), offset);
    if (got <= 0) fail_system(got < 0 ? errno : EIO, "{}: cannot read it", file.path);
    take(offset, ConstBytes(buffer).first(got));
    progress.advance_to(offset += got);
  }
  progress.finish();
}

// FUSE does not tell where the holes are, so in a file that has some, each block of zeros becomes
// one.
void copy_content(const GuestFile& file, int input, int output, const std::string& output_name) {
  constexpr size_t kBlockSize = 4 * kKiB;
  const bool is_sparse = file.status.st_blocks < file.status.st_size / S_BLKSIZE;
  read_guest_file(file, input, is_sparse, [&](off_t offset, ConstBytes bytes) {
    const size_t step = is_sparse ? kBlockSize : bytes.size();
    for (size_t start = 0; start < bytes.size(); start += step) {
      const ConstBytes piece = bytes.subspan(start, std::min(step, bytes.size() - start));
      if (is_sparse && is_all_zero(piece)) continue;
      if (lseek(output, offset + static_cast<off_t>(start), SEEK_SET) < 0)
        fail_system(errno, "{}: cannot write it", output_name);
      write_to_pipe(output, piece, output_name);
    }
  });
  if (ftruncate(output, file.status.st_size) != 0)
    fail_system(errno, "{}: cannot write it", output_name);
}

// With an ACL, the mode shows the most that anyone in the list may do as the rights of the group.
// Returns whether the group may have those in the copy. The list's users exist only for root.
bool pass_acl_on(int input, int output) {
  std::array<char, XATTR_SIZE_MAX> acl;  // NOLINT: it is filled before it is read
  const ssize_t size = fgetxattr(input, kAccessAcl, acl.data(), acl.size());
  return size <= 0 || (geteuid() == 0 && fsetxattr(output, kAccessAcl, acl.data(), size, 0) == 0);
}

// A target such as FAT has no owners, and root may not give files away on NFS.
bool is_unsupported(int code) { return code == EPERM || code == ENOTSUP || code == EINVAL; }

void copy_attributes(const GuestFile& file, int input, int output, const std::string& output_name) {
  const struct stat& status = file.status;
  mode_t mode =
      status.st_mode & (file.is_directory() ? ACCESSPERMS | S_ISGID | S_ISVTX : ACCESSPERMS);
  // Such a volume shows every file as open to all, whatever the guest allows.
  if (file.is_on_windows_volume())
    mode = file.is_directory() ? S_IRWXU : S_IRUSR | S_IWUSR;
  else if (!pass_acl_on(input, output))
    mode &= ~S_IRWXG;
  if (geteuid() == 0 && fchown(output, status.st_uid, status.st_gid) != 0) {
    if (!is_unsupported(errno)) fail_system(errno, "{}: cannot set its owner", output_name);
    log::warning("{}: cannot set its owner: {}", output_name, errno_text(errno));
  }
  const std::array times{status.st_atim, status.st_mtim};
  if ((fchmod(output, mode) != 0 && !is_unsupported(errno)) ||
      (futimens(output, times.data()) != 0 && !is_unsupported(errno)))
    fail_system(errno, "{}: cannot set its mode and time", output_name);
}

// A name for a file that is being made. The file is removed unless it has got its real name.
class PartialFile {
 public:
  explicit PartialFile(int directory) : directory_(directory), cleanup_([this] { remove(); }) {}
  PartialFile(const PartialFile&) = delete;
  PartialFile& operator=(const PartialFile&) = delete;
  ~PartialFile() { remove(); }

  const char* name() const { return name_.c_str(); }

  void rename_to(const std::string& name, bool overwrites, const std::string& shown) const {
    const std::string from = fmt::format("{}/{}", path_of_descriptor(directory_), name_);
    const std::string to = fmt::format("{}/{}", path_of_descriptor(directory_), name);
    if ((overwrites ? rename : rename_without_replacing)(from.c_str(), to.c_str()) != 0)
      fail_system(errno, "{}: cannot create it", shown);
  }

 private:
  static std::string random_name() {
    std::array<uint8_t, 8> bytes{};
    fill_with_random(bytes);
    return ".diskport-" + hex_of(bytes);
  }

  void remove() const { unlinkat(directory_, name(), 0); }

  const int directory_;
  const std::string name_ = random_name();
  const InterruptCleanup cleanup_;
};

}  // namespace

FileCopier::FileCopier(const GuestTree& tree, std::filesystem::path directory, bool overwrites,
                       FailureHandler on_failure)
    : tree_(tree),
      directory_(std::move(directory)),
      top_(open((directory_ / ".").c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC)),
      overwrites_(overwrites),
      on_failure_(std::move(on_failure)) {
  if (!top_) fail_system(errno, "{}: cannot copy into it", directory_.native());
}

void FileCopier::copy(const GuestFile& file, const std::string& name) {
  if (!file.is_regular() && !file.is_directory())
    fail(EINVAL, "{}: it is a device, a pipe or a socket, and has no data", file.path);
  copy_any(file, {top_.get(), name, directory_ / name});
}

// NOLINTBEGIN(misc-no-recursion): kMaxDirectoryDepth bounds it
void FileCopier::copy_entries(const GuestFile& directory, int into,
                              const std::filesystem::path& path) {
  for (const std::string& name : tree_.names_in(directory)) {
    try {
      // This comes first, since it refuses a name that would lead elsewhere.
      const GuestFile file = tree_.entry_of(directory, name);
      copy_any(file, {into, path / name, directory_ / path / name});
    } catch (const Error& error) {
      if (is_out_of_space(error) && error.code() != EFBIG) throw;
      on_failure_(error);
    }
  }
}

void FileCopier::copy_any(const GuestFile& file, const Destination& to) {
  if (file.is_directory()) return copy_directory(file, to);
  if (!file.is_regular() && !file.is_link())
    return log::warning("{}: left out, since it is a device, a pipe or a socket", file.path);
  require_replaceable(to);
  file.is_link() ? copy_link(file, to) : copy_regular(file, to);
}

// A new directory is private until it is complete.
void FileCopier::copy_directory(const GuestFile& directory, const Destination& to) {
  if (std::ranges::distance(to.path) > kMaxDirectoryDepth)
    fail(ELOOP, "{}: it is more than {} directories deep; copy it by itself", directory.path,
         kMaxDirectoryDepth);
  const UniqueFd input = GuestTree::open(directory);
  const std::optional<struct stat> present = to.status();
  const bool is_new = !present || !S_ISDIR(present->st_mode);
  if (present && is_new) {
    require_replaceable(to);
    unlinkat(to.directory, to.name().c_str(), 0);
  }
  if (is_new && mkdirat(to.directory, to.name().c_str(), S_IRWXU) != 0)
    fail_system(errno, "{}: cannot create it", to.shown);
  const UniqueFd output(
      openat(to.directory, to.name().c_str(), O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC));
  if (!output) fail_system(errno, "{}: cannot copy into it", to.shown);
  copy_entries(directory, output.get(), to.path);
  if (is_new) copy_attributes(directory, input.get(), output.get(), to.shown);
}
// NOLINTEND(misc-no-recursion)

void FileCopier::require_replaceable(const Destination& to) const {
  const std::optional<struct stat> present = to.status();
  if (!present) return;
  if (!S_ISREG(present->st_mode) && !S_ISLNK(present->st_mode))
    fail(EEXIST, "{}: it exists, and is not a file that could be replaced; choose another target",
         to.shown);
  if (!overwrites_) fail(EEXIST, "{}: it exists; {} to replace it", to.shown, Remedy::kOverwrite);
}

void FileCopier::copy_regular(const GuestFile& file, const Destination& to) {
  const struct stat& status = file.status;
  const Identity identity{file.volume,    status.st_dev,         status.st_ino,
                          status.st_size, status.st_ctim.tv_sec, status.st_ctim.tv_nsec};
  if (const auto earlier = hard_links_.find(identity);
      earlier != hard_links_.end() && link_to(earlier->second, to))
    return;
  const UniqueFd input = GuestTree::open(file);
  const PartialFile partial(to.directory);
  UniqueFd output(openat(to.directory, partial.name(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC,
                         S_IRUSR | S_IWUSR));
  if (!output) fail_system(errno, "{}: cannot create it", to.shown);
  copy_content(file, input.get(), output.get(), to.shown);
  copy_attributes(file, input.get(), output.get(), to.shown);
  struct stat made{};
  if (fstat(output.get(), &made) != 0 || close(output.release()) != 0)
    fail_system(errno, "{}: cannot write it", to.shown);
  partial.rename_to(to.name(), overwrites_, to.shown);
  if (status.st_nlink > 1)
    hard_links_.insert_or_assign(identity, EarlierCopy{to.path, made.st_dev, made.st_ino});
}

// The way to the earlier copy may have been changed by the owner that it has been given.
bool FileCopier::link_to(const EarlierCopy& earlier, const Destination& to) const {
  const UniqueFd handle(openat(top_.get(), earlier.path.c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC));
  const PartialFile partial(to.directory);
  struct stat status{};
  if (fstat(handle.get(), &status) != 0 || status.st_dev != earlier.device ||
      status.st_ino != earlier.inode ||
      linkat(AT_FDCWD, path_of_descriptor(handle.get()).c_str(), to.directory, partial.name(),
             AT_SYMLINK_FOLLOW) != 0)
    return false;
  partial.rename_to(to.name(), overwrites_, to.shown);
  return true;
}

void FileCopier::copy_link(const GuestFile& link, const Destination& to) const {
  const std::string target = GuestTree::target_of(link);
  const PartialFile partial(to.directory);
  if (symlinkat(target.c_str(), to.directory, partial.name()) != 0)
    fail_system(errno, "{}: cannot create this link", to.shown);
  const std::array times{link.status.st_atim, link.status.st_mtim};
  if ((geteuid() == 0 && fchownat(to.directory, partial.name(), link.status.st_uid,
                                  link.status.st_gid, AT_SYMLINK_NOFOLLOW) != 0) ||
      utimensat(to.directory, partial.name(), times.data(), AT_SYMLINK_NOFOLLOW) != 0)
    log::warning("{}: cannot set its owner and time: {}", to.shown, errno_text(errno));
  partial.rename_to(to.name(), overwrites_, to.shown);
}

void stream_guest_file(const GuestFile& file, int output, std::string_view output_name) {
  if (!file.is_regular())
    fail(EINVAL, "{}: it is not a regular file; give a directory as the target", file.path);
  const UniqueFd input = GuestTree::open(file);
  read_guest_file(
      file, input.get(), /*skips_holes=*/false,
      [&](off_t /*offset*/, ConstBytes bytes) { write_to_pipe(output, bytes, output_name); });
}

}  // namespace diskport
