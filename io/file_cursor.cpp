#include "io/file_cursor.h"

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

}  // namespace diskport
