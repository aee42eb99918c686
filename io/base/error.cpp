#include "io/base/error.h"

#include <system_error>

#include "io/base/text.h"

namespace diskport {

Error::Error(int code, const std::string& message)
    : std::runtime_error(without_credentials(message)), code_(code) {}

void rethrow_if_outage(const std::exception_ptr& failure) {
  try {
    if (failure) std::rethrow_exception(failure);
  } catch (const Error& error) {
    if (error.code() == EIO && dynamic_cast<const Damage*>(&error) == nullptr) throw;
  }
}

std::string errno_text(int code) { return std::generic_category().message(code); }

bool is_out_of_space(const Error& error) {
  return error.code() == ENOSPC || error.code() == EDQUOT || error.code() == EFBIG;
}

bool is_out_of_space(const std::exception_ptr& failure) {
  try {
    if (failure) std::rethrow_exception(failure);
  } catch (const std::exception& thrown) {
    const auto* error = dynamic_cast<const Error*>(&thrown);
    return error != nullptr && is_out_of_space(*error);
  }
  return false;
}

}  // namespace diskport
