#pragma once

#include "io/base/bytes.h"
#include "io/base/endian.h"

namespace diskport {

// Takes fields off the front of untrusted bytes. Taking more than is left returns empty or zero
// values, and ok() is false from then on, so a parser needs to check only once, after its last
// field.
class ByteReader {
 public:
  explicit ByteReader(ConstBytes bytes) : rest_(bytes) {}

  ConstBytes take(uint64_t length) {
    if (length > rest_.size()) {
      ok_ = false;
      rest_ = {};
      return {};
    }
    const ConstBytes taken = rest_.first(length);
    rest_ = rest_.subspan(length);
    return taken;
  }

  template <Packed T>
  T take() {
    T value{};
    copy_bytes(take(sizeof value), writable_bytes_of(value));
    return value;
  }

  std::string_view take_text(uint64_t length) { return as_text(take(length)); }
  // Takes a string that is preceded by its length, as append_counted() writes it.
  std::string_view take_counted_text() { return take_text(take<Le32>()); }

  size_t remaining() const { return rest_.size(); }
  bool ok() const { return ok_; }
  bool consumed_exactly() const { return ok_ && rest_.empty(); }

 private:
  ConstBytes rest_;
  bool ok_ = true;
};

inline void append_counted(ByteVector& to, std::string_view text) {
  append(to, bytes_of(Le32(static_cast<uint32_t>(text.size()))));
  append(to, as_bytes(text));
}

}  // namespace diskport
