// The syntax of LVM's metadata, which is text:
//
//   name {
//     key = 12        # a comment
//     list = ["a", 0]
//   }
#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

namespace diskport::lvm {

// The names and values point into the text, which must outlive them. Escapes in a string are left
// as they are, since no name that matters here has any. Failures throw Error.
struct Section {
  struct Setting {
    std::string_view key;
    std::vector<std::string_view> values;  // Only a list may have more or fewer than one.
  };

  // These two return something empty if the name is missing.
  const Section& section(std::string_view section_name) const;
  const std::vector<std::string_view>& list(std::string_view key) const;
  // These two fail unless the key has one value.
  std::string_view text(std::string_view key) const;
  uint64_t number(std::string_view key, uint64_t min, uint64_t max) const;

  std::string_view name;
  std::vector<Setting> settings;
  std::vector<Section> sections;
};

// Returns a section with no name that holds the whole text.
Section parse_text(std::string_view text);

}  // namespace diskport::lvm
