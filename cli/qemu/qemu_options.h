#pragma once

#include <optional>

#include "io/base/parsing.h"

namespace diskport {

// A set of QEMU's options, from a list or from JSON. Nested keys are joined with dots. Its user
// takes the keys that it knows, and then refuses the rest. Failures throw Error.
class QemuOptions {
 public:
  static QemuOptions from_list(const std::string& list, const std::string& first_key);
  // A null becomes an empty value, which is how a list spells it.
  static QemuOptions from_json(const std::string& text);

  std::optional<std::string> take(const std::string& key);
  std::optional<bool> take_switch(const std::string& key);
  std::optional<uint64_t> take_size(const std::string& key);
  // Whether any key that is left starts with `prefix`.
  bool has_keys_under(const std::string& prefix) const;
  // Fails if any key is left, and says what to use in its place.
  void refuse_rest() const;

 private:
  explicit QemuOptions(KeyValues values) : values_(std::move(values)) {}

  template <typename Parse>
  auto take_parsed(const std::string& key, Parse parse);

  KeyValues values_;
};

}  // namespace diskport
