#pragma once

#include <memory>

#include "formats/block/layer.h"
#include "io/base/host_range.h"

namespace diskport {

// A read-only layer that is stored as one contiguous range of a file.
class FileSlice final : public Layer {
 public:
  FileSlice(std::shared_ptr<File> file, HostRange range) : file_(std::move(file)), range_(range) {}

  const std::string& name() const override { return file_->name(); }
  uint64_t size() const override { return range_.length; }

  Task<Extent> map(GuestOffset offset, uint64_t length) override {
    co_return Extent::data(*file_, range_.offset + offset.value(), length);
  }

 private:
  const std::shared_ptr<File> file_;
  const HostRange range_;
};

}  // namespace diskport
