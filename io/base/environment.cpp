#include "io/base/environment.h"

#include <pwd.h>
#include <unistd.h>

#include <array>
#include <cstdlib>

namespace diskport {

std::string environment_variable(const char* name) {
  const char* value = secure_getenv(name);
  return value != nullptr ? value : "";
}

std::string home_directory() {
  if (std::string home = environment_variable("HOME"); home.starts_with('/')) return home;
  std::array<char, 4096> strings{};
  passwd user{};
  passwd* found = nullptr;
  getpwuid_r(geteuid(), &user, strings.data(), strings.size(), &found);
  return found != nullptr && *user.pw_dir != '\0' ? user.pw_dir : "/nonexistent";
}

}  // namespace diskport
