#include "formats/tar/header.h"

#include <charconv>
#include <numeric>

#include "formats/driver/driver.h"
#include "io/base/text.h"

namespace diskport::tar {

std::optional<uint64_t> number_in(ConstBytes field) {
  constexpr uint8_t kBase256 = 0x80;
  uint64_t number = 0;
  if (field.front() == kBase256) {
    for (const uint8_t digit : field.subspan(1)) {
      number = (number << 8) | digit;
      if (number > kMaxReadOnlySize) return std::nullopt;
    }
    return number;
  }
  const std::string_view digits = trimmed(up_to_nul(as_text(field)));
  const bool is_valid =
      std::from_chars(digits.begin(), digits.end(), number, 8).ptr == digits.end();
  return is_valid ? std::optional(number) : std::nullopt;
}

bool Header::has_right_checksum() const {
  Header summed = *this;
  summed.checksum.fill(' ');
  const ConstBytes bytes = bytes_of(summed);
  return number_in(checksum) == std::accumulate(bytes.begin(), bytes.end(), uint64_t{0});
}

std::string Header::full_name() const {
  const std::string last(up_to_nul(as_text(name)));
  const std::string first(magic.back() == 0 ? up_to_nul(as_text(prefix)) : "");
  return first.empty() ? last : first + "/" + last;
}

}  // namespace diskport::tar
