#pragma once

#include <sys/types.h>

#include <string>

namespace diskport {

struct User {
  std::string name;  // empty for a number that has no account
  uid_t id = 0;
  gid_t group = 0;
};

// By name or number. Throws Error.
User find_user(const std::string& name);

}  // namespace diskport
