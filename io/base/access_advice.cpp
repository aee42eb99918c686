#include "io/base/access_advice.h"

#include <pwd.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdlib>

#include <list>
#include "io/base/error.h"
#include "io/base/proc_table.h"
#include "io/base/text.h"

namespace diskport {
namespace {

namespace fs = std::filesystem;

// The fields of /proc/self/mountinfo that show how systemd has changed a mount.
struct MountEntry {
  std::string root;
  fs::path point;
  bool is_read_only = false;
  bool is_tmpfs = false;
  bool has_writable_file_system = false;
};

std::string own_user_name() {
  constexpr size_t kMaxEntrySize = 16384;
  std::array<char, kMaxEntrySize> strings{};
  passwd account{};
  passwd* found = nullptr;
  getpwuid_r(geteuid(), &account, strings.data(), strings.size(), &found);
  return found != nullptr ? account.pw_name : std::to_string(geteuid());
}

// Follows the links in a path as far as they can be read, even if their targets are hidden.
fs::path resolve_visible_links(const fs::path& path) {
  constexpr int kMaxLinks = 40;
  std::error_code error;
  const fs::path absolute = fs::absolute(path, error);
  std::list<fs::path> components(absolute.begin(), absolute.end());
  fs::path resolved;
  for (int links = 0; !components.empty();) {
    resolved = (resolved / components.front()).lexically_normal();
    components.pop_front();
    const fs::path target = fs::read_symlink(resolved, error);
    if (error || ++links > kMaxLinks) continue;
    resolved = resolved.parent_path();
    components.insert(components.begin(), target.begin(), target.end());
  }
  return resolved;
}

MountEntry mount_of(const fs::path& path) {
  constexpr size_t kMinFields = 10;
  MountEntry found;
  for (const std::vector<std::string>& row : rows_of("/proc/self/mountinfo")) {
    if (row.size() < kMinFields) continue;
    const fs::path point = row[4];
    if (std::mismatch(point.begin(), point.end(), path.begin(), path.end()).first != point.end() ||
        point.native().size() < found.point.native().size())
      continue;
    found = {.root = row[3],
             .point = point,
             .is_read_only = row[5].starts_with("ro"),
             .is_tmpfs = row[row.size() - 3] == "tmpfs",
             .has_writable_file_system = row.back().starts_with("rw")};
  }
  return found;
}

// Returns "" unless systemd's sandbox is the cause.
std::string sandbox_advice(const fs::path& path, int error) {
  if (secure_getenv("INVOCATION_ID") == nullptr) return "";
  const auto advice = [](std::string_view cause, std::string_view settings) {
    return fmt::format("the service's sandbox {}; add {} with `systemctl edit`", cause, settings);
  };
  const MountEntry mount = mount_of(path);
  const std::string& point = mount.point.native();
  std::error_code ignored;
  if ((point == "/dev" && mount.is_tmpfs && mount.is_read_only) ||
      (error != EROFS && fs::is_block_file(path, ignored))) {
    return advice(
        fmt::format("keeps the user {} from block devices", own_user_name()),
        "PrivateDevices=no, SupplementaryGroups=disk and a DeviceAllow= line for the device");
  }
  if (mount.root.find("/systemd/inaccessible") != std::string::npos) {
    const bool is_home = point == "/home" || point == "/root" || point == "/run/user";
    return advice("hides " + point, is_home ? "ProtectHome=no" : "an empty InaccessiblePaths=");
  }
  if (error == ENOENT && mount.root.find("/systemd-private-") != std::string::npos)
    return advice("has a " + point + " of its own", "PrivateTmp=no");
  if (error == EROFS && mount.is_read_only && mount.has_writable_file_system)
    return advice("makes " + point + " read-only", "ReadWritePaths=" + shell_word(path.native()));
  return "";
}

// Names the first component of the path that the user lacks a permission for.
std::string permission_advice(const fs::path& path, Intent intent) {
  const std::string user = own_user_name();
  const auto advice = [&](std::string_view action, std::string_view rights,
                          const fs::path& target) {
    return fmt::format("the user {0} may not {1} {3}; allow that with `setfacl -m u:{0}:{2} {3}`",
                       user, action, rights, shell_word(target.native()));
  };
  fs::path directory;
  for (const fs::path& component : path.parent_path()) {
    directory /= component;
    if (eaccess(directory.c_str(), X_OK) != 0) return advice("enter", "x", directory);
  }
  std::error_code ignored;
  if (fs::is_block_file(path, ignored))
    return fmt::format("add the user {} to the device's group, which is usually disk", user);
  const bool is_directory = fs::is_directory(path, ignored);
  if (intent == Intent::kWrite) return advice("write to", is_directory ? "rwx" : "rw", path);
  return advice("read", is_directory ? "rx" : "r", path);
}

}  // namespace

std::string explain_access_error(const fs::path& path, int error, Intent intent) {
  if (error != ENOENT && error != EACCES && error != EPERM && error != EROFS)
    return errno_text(error);
  const fs::path resolved = resolve_visible_links(path);
  std::string advice = sandbox_advice(resolved, error);
  if (advice.empty() && error == EACCES) advice = permission_advice(resolved, intent);
  return errno_text(error) + (advice.empty() ? "" : ": " + advice);
}

void fail_to_access(const fs::path& path, std::string_view action, int error, Intent intent) {
  fail(error, "{}: cannot {}: {}", path.native(), action,
       explain_access_error(path, error, intent));
}

}  // namespace diskport
