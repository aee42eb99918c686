#pragma once

#include <map>
#include <optional>
#include <string>

#include "io/async/task.h"
#include "io/base/parsing.h"
#include "io/remote/storage_name.h"

namespace diskport {

// Another file, as an image names it. The name comes from the image, so it cannot be trusted.
struct NamedFile {
  StorageName name;
  std::string format;  // empty if the image does not say

  bool operator==(const NamedFile&) const = default;
};

class File;
class Keyring;

enum class Preallocation : uint8_t { kOff, kMetadata, kFalloc, kFull };

// Grows a file to `size`, and allocates storage for the added range as `mode` asks.
Task<> preallocate(File& file, uint64_t size, Preallocation mode);

// Describes an image to create. The driver takes the format options that it knows, one by one.
struct CreateOptions {
  // Removes an option and returns its parsed value, or `fallback` if it was not given.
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
  std::vector<std::string> known;                     // the keys that take() has been asked for
  std::string origin;         // A short mark of what a qcow2 image is restored from.
  File* data_file = nullptr;  // an empty file, if the options name a data file
  Keyring* keyring = nullptr;
};

}  // namespace diskport
