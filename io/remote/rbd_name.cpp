#include "io/remote/rbd_name.h"

#include <algorithm>
#include <vector>

#include "io/base/error.h"

namespace diskport {
namespace {

// Splits at each `separator` that no backslash precedes. The pieces keep their backslashes.
std::vector<std::string_view> split_unescaped(std::string_view text, char separator) {
  std::vector<std::string_view> pieces;
  size_t start = 0;
  for (size_t at = 0; at < text.size(); ++at) {
    if (text[at] == '\\') {
      ++at;
    } else if (text[at] == separator) {
      pieces.push_back(text.substr(start, at - start));
      start = at + 1;
    }
  }
  pieces.push_back(text.substr(start));
  return pieces;
}

std::string unescaped(std::string_view text) {
  std::string result;
  for (size_t at = 0; at < text.size(); ++at) {
    if (text[at] == '\\' && at + 1 < text.size()) ++at;
    result += text[at];
  }
  return result;
}

[[noreturn]] void refuse_rbd_name() {
  fail(EINVAL, "write it as rbd:POOL/IMAGE[@SNAPSHOT], and add options as in :id=USER:conf=FILE");
}

}  // namespace

RbdName RbdName::parse(std::string_view text) {
  const auto fields = split_unescaped(text, ':');
  if (fields.size() < 2) refuse_rbd_name();
  const auto at_snapshot = split_unescaped(fields[1], '@');
  const auto path = split_unescaped(at_snapshot.front(), '/');
  if (at_snapshot.size() > 2 || at_snapshot.back().empty() || path.size() < 2 || path.size() > 3 ||
      std::ranges::any_of(path, &std::string_view::empty))
    refuse_rbd_name();
  RbdName name;
  name.pool = unescaped(path.front());
  if (path.size() == 3) name.pool_namespace = unescaped(path[1]);
  name.image = unescaped(path.back());
  if (at_snapshot.size() == 2) name.snapshot = unescaped(at_snapshot.back());
  for (size_t index = 2; index < fields.size(); ++index) {
    const std::string option = unescaped(fields[index]);
    const size_t equals = option.find('=');
    if (equals == 0 || equals == std::string::npos) refuse_rbd_name();
    name.options[option.substr(0, equals)] = option.substr(equals + 1);
  }
  if (name.options.contains("key"))
    fail(EINVAL, "a key in the name would show in logs; give :keyring=FILE or :keyfile=FILE");
  return name;
}

std::string RbdName::image_spec() const {
  return fmt::format("{}/{}{}{}", pool, pool_namespace, pool_namespace.empty() ? "" : "/", image);
}

std::string RbdName::text() const {
  return fmt::format("rbd:{}{}{}", image_spec(), snapshot.empty() ? "" : "@", snapshot);
}

}  // namespace diskport
