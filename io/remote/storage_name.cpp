#include "io/remote/storage_name.h"

#include "io/base/text.h"

namespace diskport {
namespace {

void require_no_password(std::string_view uri) {
  uri.remove_prefix(uri.find("//") + 2);
  const size_t colon = uri.substr(0, uri.find_first_of("/[")).find(':');
  const size_t after_port = uri.find_first_not_of("0123456789", colon + 1);
  if (colon != std::string_view::npos && uri.find('@', colon) != std::string_view::npos &&
      uri[after_port] != '/')
    fail(EINVAL, "this kind of name cannot carry a password or a key; leave that out");
}

}  // namespace

void StorageName::parse() {
  shown_ = text_;
  try {
    if (protocol() == Protocol::kHttp) {
      shown_ = parsed_.emplace<Url>(Url::parse(text_)).name();
    } else if (protocol() == Protocol::kRbd) {
      parsed_ = RbdName::parse(text_);
    } else if (protocol()) {
      require_no_password(text_);
    } else {
      shown_ = safe_to_quote(text_);
    }
  } catch (const Error& error) {
    parsed_ = error.message();
    shown_ = safe_to_quote(text_);
  }
}

void StorageName::require_valid() const {
  if (const auto* fault = std::get_if<Message>(&parsed_)) throw Error(EINVAL, *fault);
}

}  // namespace diskport
