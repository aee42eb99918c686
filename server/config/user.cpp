#include "server/config/user.h"

#include <pwd.h>
#include <unistd.h>

#include <array>

#include "io/base/parsing.h"

namespace diskport {

User find_user(const std::string& name) {
  constexpr size_t kMaxEntrySize = 16384;
  std::array<char, kMaxEntrySize> strings{};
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

}  // namespace diskport
