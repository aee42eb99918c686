#include "server/mount/link_guard.h"

// This is the version that libguestfs uses too, and it has one name in all releases of Debian.
#define FUSE_USE_VERSION 26
#define _FILE_OFFSET_BITS 64  // NOLINT: the name is that of the C library
#include <dirent.h>
#include <fuse/fuse.h>
#include <fuse/fuse_lowlevel.h>
#include <poll.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <array>

#include "io/base/c_handle.h"
#include "io/base/error.h"
#include "io/base/shared_library.h"
#include "io/file/location.h"

namespace diskport {
namespace {

struct Libfuse {
  SharedLibrary library{"libfuse.so.2", "libfuse2"};
  DISKPORT_IMPORT(fuse_chan_fd);
  DISKPORT_IMPORT(fuse_destroy);
  DISKPORT_IMPORT(fuse_exited);
  DISKPORT_IMPORT(fuse_get_context);
  DISKPORT_IMPORT(fuse_mount);
  DISKPORT_IMPORT(fuse_opt_free_args);
  DISKPORT_IMPORT(fuse_process_cmd);
  DISKPORT_IMPORT(fuse_read_cmd);
  decltype(&::fuse_new) fuse_new =
      reinterpret_cast<decltype(&::fuse_new)>(library.find("fuse_new", "FUSE_2.6"));
};

const Libfuse& libfuse() {
  static const Libfuse functions;
  return functions;
}

int fuse_result(ssize_t result) { return result < 0 ? -errno : static_cast<int>(result); }

// Returns a target that leads to the same file of the guest, and never above the root of the link's
// volume. `directory` holds the link, and starts at that root. The result has ".." only at its
// start, where no other link can change what that means.
std::string confined_target(const std::filesystem::path& directory,
                            const std::filesystem::path& target) {
  return (directory / target).lexically_normal().lexically_relative(directory);
}

}  // namespace

// The kernel follows links itself, so only the last component of a path can be one.
struct GuardedOperations {
  static const LinkGuard& guard() {
    return *static_cast<LinkGuard*>(libfuse().fuse_get_context()->private_data);
  }
  static std::string inner(const char* path) { return guard().inner_.native() + path; }

  static int read_link(const char* path, char* into, size_t size) {
    std::error_code error;
    const std::filesystem::path target = std::filesystem::read_symlink(inner(path), error);
    if (error) return -error.value();
    for (const std::string& volume : guard().volumes_) {
      if (!is_below(path, volume)) continue;
      const std::filesystem::path in_volume = std::string_view(path).substr(volume.size());
      const std::string confined = confined_target(in_volume.parent_path(), target);
      if (confined.size() >= size) return -ENAMETOOLONG;
      into[confined.copy(into, size)] = '\0';
      return 0;
    }
    return -EINVAL;
  }

  // libguestfs has the status of each entry at hand once it has listed a directory.
  static int read_directory(const char* path, void* into, fuse_fill_dir_t fill, off_t /*offset*/,
                            fuse_file_info* /*file*/) {
    const CHandle<DIR, closedir> directory(opendir(inner(path).c_str()));
    if (!directory) return -errno;
    for (;;) {
      errno = 0;
      const dirent* entry = readdir(directory.get());  // NOLINT(concurrency-mt-unsafe): own stream
      if (entry == nullptr) return -errno;
      struct stat status{};
      status.st_ino = entry->d_ino;
      status.st_mode = DTTOIF(entry->d_type);
      if (fill(into, entry->d_name, &status, 0) != 0) return -ENOMEM;
    }
  }

  static fuse_operations all() {
    fuse_operations operations{};
    operations.readlink = read_link;
    operations.readdir = read_directory;
    operations.getattr = [](const char* path, struct stat* status) {
      return fuse_result(lstat(inner(path).c_str(), status));
    };
    operations.statfs = [](const char* /*path*/, struct statvfs* status) {
      return fuse_result(statvfs(inner("").c_str(), status));
    };
    operations.getxattr = [](const char* path, const char* name, char* into, size_t size) {
      return fuse_result(lgetxattr(inner(path).c_str(), name, into, size));
    };
    operations.listxattr = [](const char* path, char* into, size_t size) {
      return fuse_result(llistxattr(inner(path).c_str(), into, size));
    };
    operations.open = [](const char* path, fuse_file_info* file) {
      const int fd = open(inner(path).c_str(), O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
      file->fh = fd;
      return std::min(0, fuse_result(fd));
    };
    operations.read = [](const char* /*path*/, char* into, size_t size, off_t offset,
                         fuse_file_info* file) {
      // FUSE takes a short read for the end of the file, which would hide an error after it.
      size_t done = 0;
      for (ssize_t got = 1; got > 0 && done < size; done += got) {
        got = pread(static_cast<int>(file->fh), into + done, size - done,
                    offset + static_cast<off_t>(done));
        if (got < 0) return -errno;
      }
      return static_cast<int>(done);
    };
    operations.release = [](const char* /*path*/, fuse_file_info* file) {
      return fuse_result(close(static_cast<int>(file->fh)));
    };
    return operations;
  }
};

LinkGuard::LinkGuard(std::filesystem::path inner, std::set<std::string> volumes,
                     const std::filesystem::path& directory, const std::string& options)
    : inner_(std::move(inner)), volumes_(std::move(volumes)) {
  std::string program = "diskport";
  std::string flag = "-o" + options;
  std::array<char*, 3> words{program.data(), flag.data(), nullptr};
  fuse_args arguments{.argc = 2, .argv = words.data(), .allocated = 0};
  const fuse_operations operations = GuardedOperations::all();
  if (fuse_chan* channel = libfuse().fuse_mount(directory.c_str(), &arguments)) {
    device_ = libfuse().fuse_chan_fd(channel);
    fuse_ = libfuse().fuse_new(channel, &arguments, &operations, sizeof operations, this);
  }
  libfuse().fuse_opt_free_args(&arguments);
  if (fuse_ != nullptr) return;
  fail(EIO, "{}: FUSE cannot mount on it; give a directory that this user owns",
       directory.native());
}

LinkGuard::~LinkGuard() { libfuse().fuse_destroy(fuse_); }

void LinkGuard::serve(const std::atomic<bool>& is_stopping) {
  constexpr int kStopPollMilliseconds = 100;
  // A request can be taken back between poll() and the read.
  fcntl(device_, F_SETFL, O_NONBLOCK);
  while (!is_stopping && libfuse().fuse_exited(fuse_) == 0) {
    pollfd device{.fd = device_, .events = POLLIN, .revents = 0};
    if (poll(&device, 1, kStopPollMilliseconds) <= 0) continue;
    if (fuse_cmd* request = libfuse().fuse_read_cmd(fuse_))
      libfuse().fuse_process_cmd(fuse_, request);
  }
}

}  // namespace diskport
