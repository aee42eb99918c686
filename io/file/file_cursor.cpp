#include "io/file/file_cursor.h"

namespace diskport {

Task<ConstBytes> FileCursor::peek(uint64_t length) {
  if (ahead_.size() >= length) co_return ahead_;
  const size_t kept = ahead_.size();
  Buffer fresh(std::max(length, kept + read_size_));
  copy_bytes(ahead_, fresh.bytes());
  const size_t got = co_await file_.read_some(position_ + kept, fresh.bytes().subspan(kept));
  buffer_ = std::move(fresh);
  ahead_ = buffer_.bytes().first(kept + got);
  co_return ahead_;
}

Task<bool> FileCursor::search(uint64_t reach, const Test& test) {
  advance(1);
  for (;;) {
    const ConstBytes bytes = co_await peek(reach);
    if (bytes.empty()) co_return false;
    const uint64_t places = bytes.size() < reach ? bytes.size() : bytes.size() - reach + 1;
    for (uint64_t place = 0; place < places; ++place) {
      if (const std::optional<uint64_t> further = test(bytes.subspan(place))) {
        advance(place + *further);
        co_return true;
      }
    }
    advance(places);
  }
}

}  // namespace diskport
