#pragma once

#include "formats/block/frozen_view.h"
#include "io/file/forwarding_file.h"

namespace diskport {

// A file that can have frozen views, so that an image's tables can be checked while it is in use.
class FreezableFile final : public ForwardingFile {
 public:
  using ForwardingFile::ForwardingFile;

  // REQUIRES: the view's source reads this file, and no change is in flight.
  void add_view(const std::shared_ptr<FrozenView>& view) { views_.add(view); }

  Task<bool> try_detach_spliced(HostOffset offset, uint64_t length) override {
    return inner().try_detach_spliced(offset, length);
  }
  bool promise_to_detach() override { return inner().promise_to_detach(); }

  Task<> write(HostOffset offset, ConstBytes data) override {
    return changing(offset, data.size(), inner().write(offset, data));
  }
  Task<bool> try_zero(HostOffset offset, uint64_t length, AllocationMode allocation_mode) override {
    return changing(offset, length, inner().try_zero(offset, length, allocation_mode));
  }
  Task<> discard(HostOffset offset, uint64_t length) override {
    return changing(offset, length, inner().discard(offset, length));
  }
  Task<> resize(uint64_t size, AllocationMode allocation_mode) override {
    return changing(HostOffset(size), File::kUnknownSize, inner().resize(size, allocation_mode));
  }

 private:
  template <typename T>
  Task<T> changing(HostOffset offset, uint64_t length, Task<T> change) {
    if (!views_.any()) return change;
    return after_preserving(GuestOffset(offset.value()), length, std::move(change));
  }

  template <typename T>
  Task<T> after_preserving(GuestOffset offset, uint64_t length, Task<T> change) {
    co_await views_.preserve(offset, length);
    co_return co_await change;
  }

  FrozenViews views_;
};

}  // namespace diskport
