#include "formats/image/moved_images.h"

#include <sys/stat.h>
#include <unistd.h>
#include "formats/image/locate.h"
#include "io/base/parsing.h"
#include "io/base/text.h"
#include "io/local/local_location.h"
#include "io/local/new_file.h"

namespace diskport {
namespace {

constexpr std::string_view kMoveLinkPrefix = "diskport-moved:";
constexpr std::string_view kUnfinishedMoveSuffix = ".diskport-moving";

// This is the kernel's own rule, which it cannot apply to a link that it does not follow.
void require_trusted_link(const std::filesystem::path& path) {
  struct stat link{};
  struct stat directory{};
  if (lstat(path.c_str(), &link) == 0 &&
      stat(std::filesystem::absolute(path).parent_path().c_str(), &directory) == 0 &&
      ((directory.st_mode & S_ISVTX) == 0 || link.st_uid == geteuid() ||
       link.st_uid == directory.st_uid))
    return;
  fail(EACCES, "{}: it is another user's link in a shared directory; give its target",
       path.native());
}

}  // namespace

std::optional<MoveLink> MoveLink::parse(const std::string& text) {
  constexpr size_t kFields = 4;
  const std::vector<std::string_view> fields = split(text, ":");
  if (!text.starts_with(kMoveLinkPrefix) || fields.size() < kFields ||
      fields[2].find_first_not_of("0123456789abcdef") != std::string::npos)
    return std::nullopt;
  return MoveLink{std::string(fields[1]), std::string(fields[2]),
                  text.substr(fields[3].data() - text.data())};
}

std::string MoveLink::text() const {
  return fmt::format("{}{}:{}:{}", kMoveLinkPrefix, format, token, target);
}

std::filesystem::path MoveLink::unfinished_path() const {
  return fmt::format("{}.{}{}", target, token, kUnfinishedMoveSuffix);
}

LocationPtr follow_move_links(const std::filesystem::path& path, const RemoteOptions& options) {
  constexpr int kMaxLinks = 40;
  std::filesystem::path next = path;
  std::string format;
  for (int links = 0;; ++links) {
    if (links == kMaxLinks)
      fail(ELOOP, "{}: its links form a loop; give the image's own name", path.native());
    std::error_code is_no_link;
    const std::filesystem::path text = std::filesystem::read_symlink(next, is_no_link);
    if (is_no_link) break;
    const std::optional<MoveLink> link = MoveLink::parse(text);
    if (!link) {
      next = next.parent_path() / text;
      continue;
    }
    require_trusted_link(next);
    format = link->format;
    next = link->target;
    if (next.is_relative()) break;
    // The move has claimed the name with a link, and nothing else is ever replaced.
    std::error_code ignored;
    const std::filesystem::path unfinished = link->unfinished_path();
    if ((std::filesystem::is_symlink(next, ignored)
             ? rename(unfinished.c_str(), next.c_str())
             : rename_without_replacing(unfinished.c_str(), next.c_str())) == 0) {
      sync_directory(next.parent_path());
    } else if (access(unfinished.c_str(), F_OK) == 0) {
      fail(EACCES, "{}: its move was cut short; rename {} to {}", path.native(),
           unfinished.native(), next.native());
    }
  }
  if (format.empty()) return nullptr;
  LocationPtr location = next.is_relative() ? locate_remote(next.native(), options, NamedBy::kUser)
                                            : LocalLocation::find(next);
  location->set_linked_format(format);
  return location;
}

void replace_by_link(const std::filesystem::path& path, const std::string& text) {
  const std::string temporary = path.native() + std::string(kUnfinishedMoveSuffix);
  unlink(temporary.c_str());
  if (symlink(text.c_str(), temporary.c_str()) == 0 && rename(temporary.c_str(), path.c_str()) == 0)
    return;
  const int error = errno;
  unlink(temporary.c_str());
  fail_system(error, "{}: cannot make it a link", path.native());
}

void require_no_leftover_of_move(const std::string& name) {
  if (name.ends_with(kUnfinishedMoveSuffix))
    fail(EPERM, "{}: it is part of an unfinished move; use the image's old name", name);
  if (name.ends_with(kOutdatedSuffix))
    fail(EPERM,
         "{}: it lacks all writes since its disk was moved; to use it all the same, rename it",
         name);
}

}  // namespace diskport
