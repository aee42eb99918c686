#include "io/file/one_pass_file.h"

#include <algorithm>

#include "io/base/buffer.h"
#include "io/base/error.h"

namespace diskport {

Task<size_t> OnePassFile::fill(Bytes into) {
  size_t done = 0;
  while (done < into.size() && !is_at_end_) {
    const size_t got = co_await read_next(into.subspan(done));
    is_at_end_ = got == 0;
    done += got;
  }
  position_ += done;
  append(recent_, into.first(done).last(std::min(done, kLookBack)));
  recent_.erase(recent_.begin(),
                recent_.end() - std::min<ptrdiff_t>(std::ssize(recent_), kLookBack));
  co_return done;
}

Task<size_t> OnePassFile::read_some(HostOffset offset, Bytes into) {
  while (position_ < offset.value()) {
    if (is_at_end_) co_return 0;
    const Buffer skipped(std::min(offset.value() - position_, 64 * kKiB));
    co_await fill(skipped.bytes());
  }
  const uint64_t back = position_ - offset.value();
  if (back > recent_.size())
    fail(ESPIPE, "{}: it cannot be read in one pass; save it as a file first", name());
  const ConstBytes known = ConstBytes(recent_).last(back).first(std::min(back, into.size()));
  copy_bytes(known, into);
  const size_t fresh = co_await fill(into.subspan(known.size()));
  co_return known.size() + fresh;
}

}  // namespace diskport
