#include "server/tls/openssl_error.h"

#include <openssl/err.h>

#include "io/base/error.h"

namespace diskport {

std::string take_openssl_error() {
  const auto code = ERR_get_error();
  ERR_clear_error();
  if (ERR_SYSTEM_ERROR(code)) return errno_text(ERR_GET_REASON(code));
  const char* reason = ERR_reason_error_string(code);
  return reason != nullptr ? reason : "no reason given";
}

void require_loaded(bool is_loaded, const std::filesystem::path& path, std::string_view wanted) {
  if (is_loaded) return;
  fail(EINVAL, "{}: cannot use it ({}); it must hold {} in PEM form", path.native(),
       take_openssl_error(), wanted);
}

}  // namespace diskport
