#include "server/config/user.h"

#include <grp.h>
#include <pwd.h>
#include <unistd.h>

#include <array>

#include "io/base/parsing.h"

namespace diskport {

User find_user(const std::string& name) {
  std::array<char, 16384> strings{};
  passwd account{};
  passwd* found = nullptr;
  getpwnam_r(name.c_str(), &account, strings.data(), strings.size(), &found);
  if (found == nullptr) {
    if (name.empty() || name.find_first_not_of("0123456789") != std::string::npos) {
      fail(ENOENT, "there is no user \"{}\"", name);
    }
    const auto id = static_cast<uid_t>(parse_number(name, 0, UINT32_MAX - 1));
    getpwuid_r(id, &account, strings.data(), strings.size(), &found);
    if (found == nullptr) return {"", id, id};
  }
  return {account.pw_name, account.pw_uid, account.pw_gid};
}

void become(const User& user) {
  if (user.id == getuid() && user.id == geteuid()) return;
  const int grouped =
      user.name.empty() ? setgroups(0, nullptr) : initgroups(user.name.c_str(), user.group);
  if (grouped != 0 || setresgid(user.group, user.group, user.group) != 0 ||
      setresuid(user.id, user.id, user.id) != 0) {
    fail(errno, "cannot become user {} ({}); --user takes root", user.id, errno_text(errno));
  }
}

}  // namespace diskport
