#pragma once

#include <map>
#include <optional>
#include <string>

#include "io/async/task.h"
#include "io/base/parsing.h"

namespace diskport {

// Another file, as an image names it. Untrusted.
struct NamedFile {
  std::string name;
  std::string format;  // empty if the image does not say
};

class File;
class Keyring;

enum class Preallocation : uint8_t { kOff, kMetadata, kFalloc, kFull };

// Grows a file to `size`, with as much storage behind the new part as `mode` asks for.
Task<> preallocate(File& file, uint64_t size, Preallocation mode);

// What a new image is to be like.
struct CreateOptions {
  // Removes an option and parses it.
  template <typename T, typename Parse>
  T take(const std::string& key, T fallback, Parse parse) {
    known.push_back(key);
    const auto option = format_options.extract(key);
    if (!option) return fallback;
    try {
      return static_cast<T>(parse(option.mapped()));
    } catch (const Error& error) {
      fail(EINVAL, "option {}: {}", key, error.what());
    }
  }

  template <typename T>
  T take_choice(const std::string& key, T fallback, const Choices<T>& choices) {
    return take(key, std::move(fallback),
                [&](const std::string& word) { return parse_choice(word, choices); });
  }

  bool take_switch(const std::string& key) { return take_choice(key, false, switch_choices()); }

  Preallocation take_preallocation();

  // Fails if there is an option that nobody took.
  void require_all_taken(std::string_view format) const;

  uint64_t size = 0;
  std::optional<NamedFile> backing;
  std::map<std::string, std::string> format_options;  // by qemu-img's names
  std::vector<std::string> known;
  File* data_file = nullptr;  // empty, for the option data_file
  Keyring* keyring = nullptr;
};

}  // namespace diskport
