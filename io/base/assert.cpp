#include "io/base/assert.h"

#include <cstdlib>

#include "io/base/log.h"

namespace diskport {

void fail_assertion(const char* condition, std::source_location place) {
  log::error("internal error: the assertion `{}` failed at {}:{}; please report this", condition,
             place.file_name(), place.line());
  std::abort();
}

}  // namespace diskport
