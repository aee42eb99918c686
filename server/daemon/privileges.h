#pragma once

#include "server/config/user.h"

namespace diskport {

// Makes every thread of the process run as `user`, permanently.
void drop_privileges(const User& user);

}  // namespace diskport
