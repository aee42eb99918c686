#include "io/local/scratch_file.h"

#include <fcntl.h>
#include <sys/mman.h>

#include <cstdlib>

#include "io/base/error.h"

namespace diskport {
namespace {

UniqueFd open_nameless(const std::filesystem::path& directory) {
  UniqueFd fd(::open(directory.c_str(), O_TMPFILE | O_RDWR | O_CLOEXEC, S_IRUSR | S_IWUSR));
  if (fd || errno != EOPNOTSUPP) return fd;
  std::string name = directory / ".diskport-XXXXXX";
  fd = UniqueFd(mkostemp(name.data(), O_CLOEXEC));
  if (fd) unlink(name.c_str());
  return fd;
}

std::shared_ptr<HostFile> as_file(UniqueFd fd, const std::filesystem::path& place) {
  return std::make_shared<HostFile>(std::move(fd), "a temporary file in " + place.native(),
                                    HostFile::Syncs::kIgnored);
}

}  // namespace

std::shared_ptr<HostFile> make_scratch_file(const std::filesystem::path& directory,
                                            std::string_view remedy) {
  UniqueFd fd = open_nameless(directory);
  if (!fd)
    fail(errno, "{}: cannot create a file there ({}); {}", directory.native(), errno_text(errno),
         remedy);
  return as_file(std::move(fd), directory);
}

std::shared_ptr<HostFile> make_scratch_file() {
  return make_scratch_file(scratch_directory(), words_for(Remedy::kOtherScratchDirectory));
}

std::filesystem::path scratch_directory(const char* fallback) {
  const char* chosen = secure_getenv("TMPDIR");
  return chosen != nullptr && *chosen != '\0' ? chosen : fallback;
}

std::shared_ptr<HostFile> make_scratch_file_anywhere() {
  for (const std::filesystem::path& directory :
       {scratch_directory(), std::filesystem::path("/tmp")}) {
    if (UniqueFd fd = open_nameless(directory)) return as_file(std::move(fd), directory);
  }
  UniqueFd fd(memfd_create("diskport", MFD_CLOEXEC));
  if (!fd) fail_system(errno, "cannot make a temporary file, even in memory; set TMPDIR");
  return as_file(std::move(fd), "memory");
}

}  // namespace diskport
