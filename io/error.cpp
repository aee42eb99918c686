#include "io/error.h"

#include <system_error>

namespace diskport {

std::string errno_text(int code) { return std::generic_category().message(code); }

}  // namespace diskport
