#pragma once

#include "formats/qcow2/header.h"
#include "io/async/async_mutex.h"

namespace diskport::qcow2 {

// Changes the header's fixed fields while the image is open for writing. Thread-safe.
class HeaderWriter {
 public:
  HeaderWriter(File& file, const Fields& fields) : file_(file), stored_(fields) {}

  // Calls `change` with the fields to alter, and makes the result durable.
  template <typename Change>
  Task<> update(Change change) {
    const auto guard = co_await mutex_.lock();
    // The change is kept even if the write fails. It may have reached the file, and a later update
    // must not undo it.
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
  AsyncMutex mutex_;  // guards the fields below
  Fields stored_;
  bool is_durable_ = true;  // whether the file is known to hold stored_
};

}  // namespace diskport::qcow2
