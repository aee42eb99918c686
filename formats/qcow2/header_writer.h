#pragma once

#include "formats/qcow2/header.h"
#include "io/async/async_mutex.h"

namespace diskport::qcow2 {

// The header's fixed fields while the image is open for writing. Thread-safe.
class HeaderWriter {
 public:
  HeaderWriter(File& file, const Fields& fields) : file_(file), stored_(fields) {}

  // Lets `change` alter the fields, and makes the result durable.
  template <typename Change>
  Task<> update(Change change) {
    const auto guard = co_await mutex_.lock();
    // Kept even if the write fails: it may have landed, and a later one must not undo it.
    const Fields before = stored_;
    change(stored_);
    if (is_durable_ && same_bytes(before, stored_)) co_return;
    is_durable_ = false;
    co_await write_fields(file_, stored_);
    is_durable_ = true;
  }

  Task<> set_incompatible(uint64_t feature, bool on) {
    return update([=](Fields& fields) {
      fields.incompatible_features = (fields.incompatible_features & ~feature) | (on ? feature : 0);
    });
  }

 private:
  File& file_;
  AsyncMutex mutex_;
  Fields stored_;
  bool is_durable_ = true;
};

}  // namespace diskport::qcow2
