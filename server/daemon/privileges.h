#pragma once

#include "server/config/user.h"

namespace diskport {

// Makes every thread of the process run as `user`. There is no way back.
void drop_privileges(const User& user);

}  // namespace diskport
