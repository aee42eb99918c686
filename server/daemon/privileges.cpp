#include "server/daemon/privileges.h"

#include <grp.h>
#include <unistd.h>

#include "io/base/error.h"
#include "io/crypto/secret.h"

namespace diskport {

void drop_privileges(const User& user) {
  if (user.id == getuid() && user.id == geteuid()) return;
  // The groups are set first, because changing the user gives up the right to set them.
  const int grouped =
      user.name.empty() ? setgroups(0, nullptr) : initgroups(user.name.c_str(), user.group);
  if (grouped != 0 || setresgid(user.group, user.group, user.group) != 0 ||
      setresuid(user.id, user.id, user.id) != 0) {
    fail(errno, "cannot become user {} ({}); --user takes root", user.id, errno_text(errno));
  }
  // Changing the user has put the system's setting in force, and keys may have been read.
  forbid_core_files();
}

}  // namespace diskport
