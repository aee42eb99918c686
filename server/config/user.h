#pragma once

#include <sys/types.h>

#include <string>

namespace diskport {

struct User {
  std::string name;  // empty for a user ID that has no account
  uid_t id = 0;
  gid_t group = 0;
};

// Looks a user up by name, or else by numeric ID. An ID with no account is accepted, and gets the
// group of the same number. Fails for an unknown name.
User find_user(const std::string& name);

}  // namespace diskport
