#pragma once

#include <memory>

#include "formats/block/layer_writer.h"

namespace diskport {

// A layer that maps each byte to the same offset in its file. All of it is overwritable, so it
// needs no allocator.
class RawLayer final : public Layer, private LayerWriter {
 public:
  RawLayer(std::shared_ptr<File> file, bool writable)
      : file_(std::move(file)), size_(file_->size()), writable_(writable) {}

  const std::string& name() const override { return file_->name(); }
  uint64_t size() const override { return size_; }
  Traits traits() const override { return {.holes_mean_unallocated = true}; }
  Task<Extent> map(GuestOffset offset, uint64_t length) override {
    co_return Extent::data(*file_, HostOffset(offset.value()), length);
  }
  LayerWriter* writer() override { return writable_ ? static_cast<LayerWriter*>(this) : nullptr; }

 private:
  uint64_t cluster_size() const override { return 1; }
  uint64_t zero_unit(const Extent& /*extent*/, ZeroMode /*mode*/) const override { return 0; }
  void begin_change(GuestOffset /*offset*/, uint64_t /*length*/) override {}
  void check_overwrite(const Extent& /*extent*/) override {}
  bool wants_commit() const override { return false; }
  Task<bool> commit_round(NextCommit /*next*/) override {
    co_await file_->sync();
    co_return true;
  }
  bool needs_mark_clean() const override { return false; }
  Task<> mark_clean() override { return commit(); }

  const std::shared_ptr<File> file_;
  const uint64_t size_;
  const bool writable_;
};

}  // namespace diskport
