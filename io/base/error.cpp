#include "io/base/error.h"

#include <algorithm>
#include <system_error>

namespace diskport {

Message Message::filled_in(fmt::string_view format, fmt::format_args args) {
  constexpr std::string_view kFile = "{}: ";
  constexpr std::string_view kBeforeRemedy = "; ";
  const std::string_view shape(format.data(), format.size());
  const std::string problem = fmt::vformat(shape.substr(0, shape.find(kBeforeRemedy)), args);
  Message message(problem);
  if (shape.starts_with(kFile)) {
    message.file = fmt::vformat("{}", args);
    if (!message.file.empty()) message.cause.erase(0, fmt::vformat(kFile, args).size());
  }
  if (shape.find(kBeforeRemedy) != std::string_view::npos)
    message.remedy = fmt::vformat(shape, args).substr(problem.size() + kBeforeRemedy.size());
  return message;
}

Message Message::without_remedy() const {
  Message message(cause);
  message.file = file;
  return message;
}

bool Message::advises(Remedy wanted) const { return std::ranges::count(advice_, wanted) != 0; }

std::string Message::text() const {
  return (file.empty() ? "" : file + ": ") + cause + (remedy.empty() ? "" : "; " + remedy);
}

Error::Error(int code, const Message& message)
    : std::runtime_error(message.text()),
      code_(code),
      message_(std::make_shared<const Message>(message)) {}

void rethrow_if_outage(const std::exception_ptr& failure) {
  try {
    if (failure) std::rethrow_exception(failure);
  } catch (const Error& error) {
    if ((error.code() == EIO || is_shortage(error)) && !is_damage(error)) throw;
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
