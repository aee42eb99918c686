#include "cli/qemu/qemu_options.h"

#include <nlohmann/json.hpp>

namespace diskport {
namespace {

// Each layer of a backing chain takes one level.
constexpr int kMaxJsonDepth = 1100;

// Returns what to use in place of an option that is not supported.
std::string_view replacement_for(const std::string& key) {
  const Choices<std::string_view> replacements{
      {"aio", "use --aio"},
      {"cache-size", "use --cache-size"},
      {"l2-cache-size", "use --cache-size"},
      {"refcount-cache-size", "use --cache-size"},
      {"cache", "use --cache"},
      {"discard", "use --discard"},
      {"detect-zeroes", "use --detect-zeroes"},
      {"data-file", words_for(Remedy::kNameDataFile)},
      {"keyid", "give the secret unencrypted, through a pipe if it must not be stored"},
      {"iv", "give the secret unencrypted, through a pipe if it must not be stored"},
      {"passwordid", "decrypt server-key.pem with `openssl pkey`"},
      {"priority", "choose the ciphers in OpenSSL's configuration file"}};
  for (const std::string_view component : split(key, ".")) {
    for (const auto& [name, replacement] : replacements) {
      if (name == component) return replacement;
    }
  }
  return "leave it out";
}

KeyValues flattened(const nlohmann::json& root) {
  KeyValues values;
  std::vector<std::pair<std::string, const nlohmann::json*>> objects{{"", &root}};
  while (!objects.empty()) {
    const auto [prefix, object] = std::move(objects.back());
    objects.pop_back();
    for (const auto& [key, value] : object->items()) {
      if (value.is_object()) {
        objects.emplace_back(prefix + key + ".", &value);
      } else if (value.is_string()) {
        values[prefix + key] = value.get<std::string>();
      } else {
        values[prefix + key] = value.is_null() ? "" : value.dump();
      }
    }
  }
  return values;
}

}  // namespace

QemuOptions QemuOptions::from_list(const std::string& list, const std::string& first_key) {
  return QemuOptions(parse_key_values(list, first_key));
}

QemuOptions QemuOptions::from_json(const std::string& text) {
  const auto limit_depth = [](int depth, nlohmann::json::parse_event_t, nlohmann::json&) {
    if (depth > kMaxJsonDepth) fail(EINVAL, "the JSON is nested too deeply");
    return true;
  };
  nlohmann::json parsed;
  try {
    parsed = nlohmann::json::parse(text, limit_depth);
  } catch (const nlohmann::json::exception&) {
    // The parser's message is left out, because it quotes text that may be a secret.
    fail(EINVAL, "it is not valid JSON; check its brackets, and put its strings in double quotes");
  }
  if (!parsed.is_object()) fail(EINVAL, "the JSON is not an object; put it in braces");
  return QemuOptions(flattened(parsed));
}

std::optional<std::string> QemuOptions::take(const std::string& key) {
  auto entry = values_.extract(key);
  if (!entry) return std::nullopt;
  if (entry.mapped().find('\0') != std::string::npos) fail(EINVAL, "{}: it has a NUL in it", key);
  return std::move(entry.mapped());
}

template <typename Parse>
auto QemuOptions::take_parsed(const std::string& key, Parse parse) {
  const std::optional<std::string> text = take(key);
  try {
    return text ? std::optional(parse(*text)) : std::nullopt;
  } catch (const Error& error) {
    fail(error.code(), "{}: {}", key, error.what());
  }
}

std::optional<bool> QemuOptions::take_switch(const std::string& key) {
  return take_parsed(key,
                     [](const std::string& word) { return parse_choice(word, switch_choices()); });
}

std::optional<uint64_t> QemuOptions::take_size(const std::string& key) {
  return take_parsed(key, parse_size);
}

bool QemuOptions::has_keys_under(const std::string& prefix) const {
  const auto first = values_.lower_bound(prefix);
  return first != values_.end() && first->first.starts_with(prefix);
}

void QemuOptions::refuse_rest() const {
  if (values_.empty()) return;
  const std::string& key = values_.begin()->first;
  fail(ENOTSUP, "the option \"{}\" is not supported here; {}", key, replacement_for(key));
}

}  // namespace diskport
