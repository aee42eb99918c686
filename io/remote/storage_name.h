#pragma once

#include <fmt/format.h>

#include <concepts>
#include <optional>
#include <string>
#include <variant>

#include "io/base/error.h"
#include "io/remote/rbd_name.h"
#include "io/remote/url.h"

namespace diskport {

// What a user or an image calls a file: a local path, or the name of remote storage. It is parsed
// once, and formats without its user, password, signature or key. Any text is accepted here, and
// one that is not valid fails when it is used.
class StorageName {
 public:
  StorageName() = default;
  template <std::convertible_to<std::string> Text>
  StorageName(const Text& text) : text_(text) {
    parse();
  }

  bool empty() const { return text_.empty(); }
  // Returns the name as it was given. Use it to find the file, and never in a message.
  const std::string& with_secrets() const { return text_; }
  const std::string& shown() const { return shown_; }
  std::optional<Protocol> protocol() const { return protocol_of(text_); }
  bool operator==(const StorageName& other) const { return text_ == other.text_; }

  // Fails with the cause alone if it is a remote name that is not valid.
  void require_valid() const;
  // REQUIRES, for these two: the name is valid, and has that protocol.
  const Url& url() const { return std::get<Url>(parsed_); }
  const RbdName& rbd() const { return std::get<RbdName>(parsed_); }

 private:
  void parse();

  std::string text_;
  std::string shown_;
  std::variant<std::monostate, Url, RbdName, Message> parsed_;
};

}  // namespace diskport

template <>
struct fmt::formatter<diskport::StorageName> : fmt::formatter<fmt::string_view> {
  auto format(const diskport::StorageName& name, fmt::format_context& context) const {
    return fmt::formatter<fmt::string_view>::format(name.shown(), context);
  }
};
